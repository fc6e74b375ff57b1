// The original and the result side by side, on the examples that had no say in the search.
import { dynamicQuantizationOf } from '../../algorithms/quantization/dynamic.js';
import { unitGroupsOf } from '../../algorithms/thinning/units.js';
import { sum } from '../../common/numbers.js';
import { unlessStopped } from '../../common/stopping.js';
import { percent } from '../../common/units.js';
import { counted } from '../../data/summary.js';
import { ALL_KEPT, type Kept } from '../../evaluation/estimate.js';
import { Evaluator } from '../../evaluation/evaluator.js';
import { type Figures, machineWith } from '../../evaluation/figures.js';
import { latenciesOf, throughputsInLargeCallsOf } from '../../evaluation/speed.js';
import { moreExamplesFor, verdictOn } from '../../evaluation/verdict.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import { type Candidate, type Student, tinyKindOf } from '../candidate.js';
import type { Workload } from '../data/workload.js';
import { sparseWeightsOf } from '../distiller.js';
import type { Examiner } from '../examiner.js';
import type { Limits } from '../goal.js';
import { meanLatencyOf } from '../latency.js';
import type { Settings } from '../options.js';
import { type Served, whileServed } from '../served.js';
import type { Answered } from './onnx-form.js';
import type { CompressReport, ThinnedLayer } from './report.js';

const MOST_CHANGES = 200;
const LATENCY_SECONDS = 0.5;
/** For the original's one large call, beside a tiny student or a cascade. */
const LARGE_CALL_SECONDS = { usual: 3, whenStopped: 0.5 };
/** The verdict may always take this long, and no longer once the search is stopped. */
const SHORTEST_SECONDS = 2.5;
/** An interval that is wider than this many budgets shows next to nothing. */
const WIDEST_INTERVAL = 5;

function thinnedLayers({ model: original, sample }: Workload, result: Module): ThinnedLayer[] {
  const after = new Map(unitGroupsOf(result, sample).map(({ reader, count }) => [reader, count]));
  return unitGroupsOf(original, sample).map(({ reader, kind, count }) => ({
    layer: reader,
    kind,
    before: count,
    after: after.get(reader) ?? 0,
  }));
}

/** What the search ended with. */
export interface Outcome {
  workload: Workload;
  examiner: Examiner;
  student: Student;
  /** The original as a candidate. */
  first: Candidate;
  /** Of the result's file; 0 for a model that the runtime cannot run. */
  runtimeBytes: number;
}

/** About how long the two models take for the final examples. `speedUp` is the result's. */
export function answeringSeconds({ final }: Workload, { pace }: Examiner, speedUp: number): number {
  return final.work * pace * (1 + 1 / Math.max(1, speedUp));
}

/** Both models' answers to as many of the final examples as there is time for. */
async function answersWithin(
  { workload, examiner, student, first }: Outcome,
  result: Served,
  seconds: number,
  signal: AbortSignal | undefined,
): Promise<Answered & { after: unknown; passedOn: number }> {
  const needed = answeringSeconds(workload, examiner, student.candidate.throughput / first.throughput);
  const set = needed > seconds ? workload.final.part(seconds / needed) : workload.final;
  const before = await set.answerAll(examiner.original, signal);
  if (student.candidate === first) return { set, before, after: before, passedOn: 0 };
  const after = await set.answerAll(result, signal);
  const { asked = 0, passedOn = 0 } = result.executor?.counts ?? {};
  return { set, before, after, passedOn: passedOn / Math.max(1, asked) };
}

function limitsOn({ bytes, latencyMs }: Limits, result: Figures): CompressReport['limits'] {
  const limits = [
    { name: 'size' as const, most: bytes, found: result.bytes },
    { name: 'latency' as const, most: latencyMs, found: result.latencyMs },
  ];
  return limits.flatMap(({ name, most, found }) =>
    most === undefined ? [] : { name, most, found, holds: found <= most },
  );
}

function slowness(original: Figures, result: Figures): string | undefined {
  const ratios = {
    'for one example': original.latencyMs / result.latencyMs,
    'in bulk': result.throughput / original.throughput,
  };
  const slower = Object.entries(ratios).filter(([, ratio]) => ratio < 0.95);
  if (slower.length === 0) return undefined;
  const figures = slower.map(([when, ratio]) => `${ratio.toFixed(1)}x as fast ${when}`).join(' and ');
  return `the result is slower than the original: ${figures}. The model may be too small to gain, or other programs kept the cores busy`;
}

function warningsOn(
  { workload }: Outcome,
  evaluator: Evaluator,
  { kept, keep, examples }: { kept: Kept; keep: number; examples: number },
): (string | false | undefined)[] {
  const { hasLabels, metric, split } = workload;
  const isVague =
    keep > 0 && kept.share - kept.low > Math.max(0.05, WIDEST_INTERVAL * (1 - keep)) && kept.high >= keep;
  return [
    hasLabels && evaluator.doubtAbout(metric),
    isVague &&
      `with only ${counted(examples, 'example')} to judge by, a loss of ${percent(1 - kept.low)} could go unseen. Give more data or more time`,
    split.isTainted &&
      'an earlier release began this search without recording its examples, so those that judge it may have helped to choose it, and the figure may flatter. Check it with evaluate on other data, or start anew',
  ];
}

type OfSearch = 'outputDir' | 'task' | 'metric' | 'keep' | 'finished' | 'seconds' | 'candidates' | 'chosen';

/** `seconds` are left for it. */
export function judge(
  outcome: Outcome,
  settings: Settings,
  seconds: number,
): Promise<Omit<CompressReport, OfSearch> & { answered: Answered }> {
  const { workload, examiner, student, first, runtimeBytes } = outcome;
  const { keep, keepClass, signal } = settings;
  const { model, candidate } = student;
  const isOriginal = candidate.moves.length === 0;
  return whileServed(model, workload.sample, runtimeBytes > 0, async (served) => {
    const inTime = answersWithin(outcome, served, Math.max(SHORTEST_SECONDS, seconds), signal);
    const { set, before, after, passedOn } =
      (await unlessStopped(signal, inTime)) ??
      (await answersWithin(outcome, served, SHORTEST_SECONDS, undefined));
    const evaluator = new Evaluator(set.graderOf(before), before);
    const latencies = await latenciesOf(set, [examiner.original, served], LATENCY_SECONDS);
    const firstTier = candidate.moves.at(-1)?.cascade?.firstTier;
    const needsMean = firstTier !== undefined || settings.limits?.latencyMs !== undefined;
    const latency = needsMean ? await meanLatencyOf(set, served, LATENCY_SECONDS, passedOn) : undefined;
    const timing = {
      rate: first.throughput,
      seconds: signal?.aborted ? LARGE_CALL_SECONDS.whenStopped : LARGE_CALL_SECONDS.usual,
    };
    const throughputs =
      (firstTier ?? tinyKindOf(candidate))
        ? await throughputsInLargeCallsOf(set, examiner.original, served, timing)
        : [first.throughput, candidate.throughput];
    const original = {
      metric: evaluator.metricOf(before),
      latencyMs: latencies[0],
      throughput: throughputs[0],
      bytes: sum(workload.model.parameters().map(({ nbytes }) => nbytes)),
    };
    const result = {
      metric: evaluator.metricOf(after),
      latencyMs: latency?.mean ?? latencies[isOriginal ? 0 : 1],
      throughput: throughputs[1],
      bytes: runtimeBytes || served.bytes,
    };
    const kept = isOriginal ? ALL_KEPT : evaluator.keptBy(after);
    const classes = evaluator.classesOf(after, keepClass);
    const changes = evaluator.changesIn(after);
    const warnings = [
      ...warningsOn(outcome, evaluator, { kept, keep, examples: set.length }),
      slowness(original, result),
    ];
    const { final, choosing, trainingExamples } = workload;
    const isCut = set.work < final.work;
    const limits = settings.limits && limitsOn(settings.limits, result);
    const isWithin = limits?.every(({ holds }) => holds) ?? true;
    const tinyStudent = tinyKindOf(candidate);
    return {
      answered: { set, before },
      machine: machineWith(runtimeBytes > 0 ? 'runtime' : 'libtorch'),
      examples: {
        training: trainingExamples,
        choosing: choosing.length,
        final: set.length,
        documents: set.documents,
      },
      original,
      result,
      kept,
      meetsBudget: kept.share >= keep && isWithin,
      verdict: isWithin ? verdictOn(kept, keep, classes) : 'missed',
      limits,
      tinyStudent,
      cascade: firstTier === undefined ? undefined : { firstTier, passedOn, slowLatencyMs: latency?.slow },
      foreignCosine: candidate.foreignCosine,
      moreExamples: evaluator.isEstimate ? undefined : moreExamplesFor(kept, keep, set.length),
      isEstimate: evaluator.isEstimate,
      use: workload.split.use,
      only: settings.only,
      keptOnOldIndex: isOriginal ? undefined : evaluator.keptOnOldIndexBy(after),
      keepClass: classes && keepClass,
      classes,
      warnings: warnings.filter((warning) => typeof warning === 'string'),
      isOriginal,
      layers: tinyStudent ? [] : thinnedLayers(workload, model),
      floatLayers: [
        ...new Set(served.steps.filter(({ isFloatProduct }) => isFloatProduct).map(({ layer }) => layer)),
      ],
      sparseLayers: [...sparseWeightsOf(model).keys()],
      tableBits: abilitiesOf(model).tables ? dynamicQuantizationOf(model)?.table_bits : undefined,
      fourBitLayers: dynamicQuantizationOf(model)?.four_bit_layers,
      hiddenSize: candidate.moves.findLast(({ hiddenSize }) => hiddenSize)?.hiddenSize,
      skippedShare: candidate.moves.findLast(({ skippedShare }) => skippedShare)?.skippedShare,
      maxLength: candidate.moves.findLast(({ maxLength }) => maxLength)?.maxLength,
      changed: changes.length,
      changes: changes.slice(0, MOST_CHANGES),
      notes: isCut
        ? [
            'there was time for only a part of the final examples. The same command with more --time judges on all',
          ]
        : [],
    };
  });
}
