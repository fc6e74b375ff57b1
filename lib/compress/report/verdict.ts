// The original and the result side by side, on the examples that had no say in the search.
import { dynamicQuantizationOf } from '../../algorithms/quantization/dynamic.js';
import { unitGroupsOf } from '../../algorithms/thinning/units.js';
import { range, sum } from '../../common/numbers.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import type { EvaluationSet, Workload } from '../data/workload.js';
import { sparseWeightsOf } from '../distiller.js';
import { Evaluator, timedAnswers } from '../evaluator.js';
import { serve, type Served } from '../served.js';
import { type CompressReport, machineWith, type ThinnedLayer } from './report.js';

const MOST_CHANGES = 200;
const LATENCY = { examples: 10, turns: 4 };

/** The models take turns, so that a disturbance hits both. */
async function latenciesOf(set: EvaluationSet, models: Served[]): Promise<number[]> {
  const times = models.map((): number[] => []);
  for (const turn of range(LATENCY.turns)) {
    for (const [at, served] of models.entries()) {
      for (const step of range(LATENCY.examples)) {
        const start = performance.now();
        await set.answerOne(served, (turn * LATENCY.examples + step) % set.length);
        times[at].push(performance.now() - start);
      }
    }
  }
  return times.map((own) => own.sort((a, b) => a - b)[own.length >> 1]);
}

function thinnedLayers({ model: original, sample }: Workload, result: Module): ThinnedLayer[] {
  const after = new Map(unitGroupsOf(result, sample).map(({ reader, count }) => [reader, count]));
  return unitGroupsOf(original, sample).map(({ reader, kind, count }) => ({
    layer: reader,
    kind,
    before: count,
    after: after.get(reader) ?? 0,
  }));
}

type Judged =
  | 'machine'
  | 'original'
  | 'result'
  | 'kept'
  | 'layers'
  | 'floatLayers'
  | 'sparseLayers'
  | 'tableBits'
  | 'changed'
  | 'changes';

/** `runtimeBytes` is 0 for a model that the runtime cannot run. */
export async function judge(
  workload: Workload,
  result: Module,
  runtimeBytes: number,
): Promise<Pick<CompressReport, Judged>> {
  const { final, sample } = workload;
  const inRuntime = runtimeBytes > 0;
  const models = [await serve(workload.model, sample, inRuntime), await serve(result, sample, inRuntime)];
  try {
    const runs = [await timedAnswers(final, models[0]), await timedAnswers(final, models[1])];
    const latencies = await latenciesOf(final, models);
    const evaluator = new Evaluator(final, runs[0].answers);
    const bytes = [
      sum(workload.model.parameters().map(({ nbytes }) => nbytes)),
      runtimeBytes || models[1].bytes,
    ];
    const [original, own] = runs.map(({ answers, throughput }, at) => ({
      metric: evaluator.metricOf(answers),
      latencyMs: latencies[at],
      throughput,
      bytes: bytes[at],
    }));
    const changes = evaluator.changesIn(runs[1].answers);
    const stated = dynamicQuantizationOf(result);
    return {
      machine: machineWith(inRuntime ? 'runtime' : 'libtorch'),
      original,
      result: own,
      kept: evaluator.keptBy(runs[1].answers),
      layers: thinnedLayers(workload, result),
      floatLayers: [
        ...new Set(models[1].steps.filter(({ isFloatProduct }) => isFloatProduct).map(({ layer }) => layer)),
      ],
      sparseLayers: [...sparseWeightsOf(result).keys()],
      tableBits: abilitiesOf(result).tables ? stated?.table_bits : undefined,
      changed: changes.length,
      changes: changes.slice(0, MOST_CHANGES),
    };
  } finally {
    for (const { executor } of models) await executor?.close();
  }
}
