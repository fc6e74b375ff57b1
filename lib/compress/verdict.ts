// The original and the result side by side, on the examples that had no say in the search.
import os from 'node:os';
import { dynamicQuantizationOf } from '../algorithms/quantization/dynamic.js';
import { unitGroupsOf } from '../algorithms/thinning/units.js';
import { usableCores } from '../common/cores.js';
import { range, sum } from '../common/numbers.js';
import { abilitiesOf, type UnitGroup } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import type { Kept } from './estimate.js';
import { Examiner, sit } from './examiner.js';
import type { Candidate } from './search.js';
import { serve, type Served } from './served.js';
import { sparseWeightsOf } from './tutor.js';
import type { ChangedAnswer, Exam, Workload } from './workload.js';

const MOST_CHANGES = 200;
const LATENCY = { examples: 10, turns: 4 };

/** One model's figures. Both models run in the same engine. */
export interface Figures {
  metric: number;
  /** The median for one example alone. Both speeds are NaN for a language model, which llama.cpp runs. */
  latencyMs: number;
  /** Examples a second, when they come together. */
  throughput: number;
  /** Of the original's weights; of all the result's files for the runtime. */
  bytes: number;
}

/** What became of one layer's heads, columns or channels. With its block, all of them go. */
export interface ThinnedLayer {
  layer: string;
  kind: UnitGroup['kind'];
  before: number;
  after: number;
}

/** What `compress` found; the contents of report.json. */
export interface CompressReport {
  outputDir: string;
  task: string;
  metric: string;
  keep: number;
  /** False if it was stopped before its time was used. */
  finished: boolean;
  seconds: number;
  /** Where the figures were measured. */
  machine: { cpu: string; threads: number; engine: 'runtime' | 'libtorch' };
  examples: { training: number; choosing: number; final: number };
  original: Figures;
  result: Figures;
  /** The result's share of the original's metric on the final examples, and whether that reaches `keep`. */
  kept: Kept;
  meetsBudget: boolean;
  /** True if nothing smaller met the budget. */
  isOriginal: boolean;
  /** Every model that was tried, and the position of the result among them. */
  candidates: Candidate[];
  chosen: number;
  layers: ThinnedLayer[];
  floatLayers: string[];
  sparseLayers: string[];
  tableBits?: number;
  /** For a language model: each tensor's type in model.gguf. */
  tensorTypes?: Record<string, string>;
  /** How many answers changed, and the first of them. */
  changed: number;
  changes: ChangedAnswer[];
  notes: string[];
}

/** The models take turns, so that a disturbance hits both. */
async function latenciesOf(exam: Exam, models: Served[]): Promise<number[]> {
  const times = models.map((): number[] => []);
  for (const turn of range(LATENCY.turns)) {
    for (const [at, served] of models.entries()) {
      for (const step of range(LATENCY.examples)) {
        const start = performance.now();
        await exam.takeOne(served, (turn * LATENCY.examples + step) % exam.length);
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
    const sittings = [await sit(final, models[0]), await sit(final, models[1])];
    const latencies = await latenciesOf(final, models);
    const examiner = new Examiner(final, sittings[0].answers);
    const bytes = [
      sum(workload.model.parameters().map(({ nbytes }) => nbytes)),
      runtimeBytes || models[1].bytes,
    ];
    const [original, own] = sittings.map(({ answers, throughput }, at) => ({
      metric: examiner.metricOf(answers),
      latencyMs: latencies[at],
      throughput,
      bytes: bytes[at],
    }));
    const changes = examiner.changesIn(sittings[1].answers);
    const stated = dynamicQuantizationOf(result);
    return {
      machine: {
        cpu: os.cpus().at(0)?.model ?? os.arch(),
        threads: usableCores(),
        engine: inRuntime ? 'runtime' : 'libtorch',
      },
      original,
      result: own,
      kept: examiner.keptBy(sittings[1].answers),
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
