// Makes a candidate of a model: scores it on the examples that choose, and times it beside the original.
import { unlessStopped } from '../common/stopping.js';
import { recallKept } from '../evaluation/classes.js';
import { ALL_KEPT } from '../evaluation/estimate.js';
import type { EvaluationSet } from '../evaluation/evaluation-set.js';
import { Evaluator } from '../evaluation/evaluator.js';
import { bulkSizeFor, throughputsOf } from '../evaluation/speed.js';
import type { Candidate } from './candidate.js';
import type { Workload } from './data/workload.js';
import { sparseWeightsOf } from './distiller.js';
import type { Settings } from './options.js';
import type { Served } from './served.js';

/** Of the search's time for timing one candidate, within these seconds. */
const TIMING = { share: 0.008, least: 0.25, most: 2 };
/** In shortfalls, a point of a class's recall counts as this share of a point of the metric. */
const CLASS_WEIGHT = 0.1;
/** Of the examples, when the search is stopped before the original has answered all. */
const SHARE_WHEN_STOPPED = 0.03;

/** What a model is found to be. */
export type Findings = Pick<
  Candidate,
  'metric' | 'kept' | 'meetsBudget' | 'lostClass' | 'throughput' | 'bytes'
>;

/** Equal for models that do the same work: whose weights differ only in their values, or in how they are stored. */
function structureOf({ model, steps }: Served): string {
  const shapes = model.parameters().map(({ shape }) => shape);
  return JSON.stringify([shapes, steps.map(({ isInt8 }) => isInt8), [...sparseWeightsOf(model).keys()]]);
}

/** Holds the original, loaded, for as long as the search lasts. */
export class Examiner {
  private constructor(
    private readonly set: EvaluationSet<Served>,
    readonly original: Served,
    private readonly originalAnswers: unknown,
    private readonly evaluator: Evaluator,
    private readonly settings: Settings,
    /** The original's seconds for each unit of a set's work. */
    readonly pace: number,
  ) {}

  private readonly throughputs = new Map<string, number>();
  private timing: { bulkSize: number; seconds: number } | undefined;
  /** Every candidate's speed is stated against this one figure. */
  private originalThroughput: number | undefined;

  /** Refuses an original that has nothing to keep. `earlier` is the original as an earlier run found it. */
  static async open(
    { choosing, metric }: Workload,
    original: Served,
    settings: Settings,
    earlier: Candidate | undefined,
  ): Promise<Examiner> {
    const { signal } = settings;
    const start = performance.now();
    const whole = await unlessStopped(signal, choosing.answerAll(original, signal));
    const set = whole === undefined ? choosing.part(SHARE_WHEN_STOPPED) : choosing;
    const restart = whole === undefined ? performance.now() : start;
    const answers = whole ?? (await set.answerAll(original));
    const pace = (performance.now() - restart) / 1000 / set.work;
    const evaluator = new Evaluator(set.graderOf(answers), answers);
    if (whole !== undefined && !earlier) evaluator.checkOriginal(metric);
    const examiner = new Examiner(set, original, answers, evaluator, settings, pace);
    examiner.originalThroughput = earlier?.throughput;
    return examiner;
  }

  private async throughputOf(served: Served, signal: AbortSignal | undefined): Promise<number> {
    const { set, original } = this;
    const structure = structureOf(served);
    const known = this.throughputs.get(structure);
    if (known !== undefined) return known;
    const seconds = Math.min(TIMING.most, Math.max(TIMING.least, TIMING.share * this.settings.seconds));
    this.timing ??= { bulkSize: await bulkSizeFor(set, original, seconds), seconds };
    const models = served === original ? [original] : [original, served];
    const [beside, own = beside] = await throughputsOf(set, models, { ...this.timing, signal });
    this.originalThroughput ??= beside;
    const throughput = (this.originalThroughput * own) / beside;
    this.throughputs.set(structure, throughput);
    return throughput;
  }

  /** Throws the signal's reason when that fires. */
  async examine(served: Served, signal: AbortSignal | undefined): Promise<Findings> {
    const { evaluator } = this;
    const answers =
      served === this.original ? this.originalAnswers : await this.set.answerAll(served, signal);
    const kept = served === this.original ? ALL_KEPT : evaluator.steadilyKeptBy(answers);
    const worst = evaluator.classesOf(answers, this.settings.keepClass)?.at(0);
    const lostClass = worst?.state === 'lost' ? { name: worst.name, share: recallKept(worst) } : undefined;
    return {
      kept,
      ...(lostClass && { lostClass }),
      metric: evaluator.metricOf(answers),
      meetsBudget: served === this.original || this.shortfallOf({ kept, lostClass }) <= 0,
      throughput: await this.throughputOf(served, signal),
      bytes: served.bytes,
    };
  }

  /** How far a candidate is below the budget; below zero if it meets it. */
  shortfallOf({ kept, lostClass }: Pick<Candidate, 'kept' | 'lostClass'>): number {
    const { keep, keepClass } = this.settings;
    const ofClass = lostClass ? CLASS_WEIGHT * (keepClass - lostClass.share) : -Infinity;
    return Math.max(this.evaluator.shortfallOf(kept, keep), ofClass);
  }
}
