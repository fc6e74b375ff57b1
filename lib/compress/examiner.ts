// Makes a candidate of a model: scores it on the examples that choose, and times it beside the original.
import { unlessStopped } from '../common/stopping.js';
import { recallKept } from '../evaluation/classes.js';
import { ALL_KEPT } from '../evaluation/estimate.js';
import type { EvaluationSet } from '../evaluation/evaluation-set.js';
import { Evaluator } from '../evaluation/evaluator.js';
import { bulkSizeFor, throughputsOf } from '../evaluation/speed.js';
import { provenanceOf } from '../nn/provenance.js';
import { SKIPS } from '../runtime/format/skips.js';
import type { Candidate, Move } from './candidate.js';
import type { Workload } from './data/workload.js';
import { sparseWeightsOf } from './distiller.js';
import { Goal } from './goal.js';
import { COSINE_BUDGETS, LanguageGuard } from './language-guard.js';
import { meanLatencyOf } from './latency.js';
import type { Settings } from './options.js';
import type { Served } from './served.js';

/** Of the search's time for timing one candidate, within these seconds. */
const TIMING = { share: 0.008, least: 0.25, most: 2 };
/** In shortfalls, a point of a class's recall counts as this share of a point of the metric. */
const CLASS_WEIGHT = 0.1;
/** Of the examples, when the search is stopped before the original has answered all. */
const SHARE_WHEN_STOPPED = 0.03;

/** What a model's answers show. */
export type Assessment = Pick<Candidate, 'metric' | 'kept' | 'lostClass'>;

/** What a model is found to be. */
export type Findings = Omit<Candidate, 'name' | 'moves' | 'seconds'>;

/** What a cascade's parts have shown: its tiny student's answers, and the speed that both come to. */
export interface Known {
  secondOpinion?: unknown;
  throughput?: number;
}

/** Equal for models that do the same work: whose weights differ only in their values, or in how they are stored. */
function structureOf({ model, steps }: Served): string {
  const shapes = model.parameters().map(({ shape }) => shape);
  const sparse = [...sparseWeightsOf(model).keys()];
  const { [SKIPS.key]: skips, max_seq_length: maxLength } = provenanceOf(model).config ?? {};
  return JSON.stringify([shapes, steps.map(({ isInt8 }) => isInt8), sparse, skips, maxLength]);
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
    private readonly fileBytesOf: (served: Served) => number,
    private readonly languages: LanguageGuard | undefined,
  ) {}

  private readonly throughputs = new Map<string, number>();
  private readonly latencies = new Map<string, number>();
  private timing: { bulkSize: number; seconds: number } | undefined;
  /** Every candidate's speed is stated against this one figure. */
  private originalThroughput: number | undefined;

  /** Refuses an original that has nothing to keep. `earlier` is the original as an earlier run found it. */
  static async open(
    workload: Workload,
    original: Served,
    settings: Settings,
    earlier: Candidate | undefined,
    fileBytesOf: (served: Served) => number,
  ): Promise<Examiner> {
    const { choosing, metric } = workload;
    const { signal } = settings;
    const start = performance.now();
    const whole = await unlessStopped(signal, choosing.answerAll(original, signal));
    const set = whole === undefined ? choosing.part(SHARE_WHEN_STOPPED) : choosing;
    const restart = whole === undefined ? performance.now() : start;
    const answers = whole ?? (await set.answerAll(original));
    const pace = (performance.now() - restart) / 1000 / set.work;
    const evaluator = new Evaluator(set.graderOf(answers), answers);
    if (whole !== undefined && !earlier) evaluator.checkOriginal(metric);
    const languages = await LanguageGuard.open(workload, original);
    const examiner = new Examiner(set, original, answers, evaluator, settings, pace, fileBytesOf, languages);
    examiner.originalThroughput = earlier?.throughput;
    return examiner;
  }

  private get timingSeconds(): number {
    return Math.min(TIMING.most, Math.max(TIMING.least, TIMING.share * this.settings.seconds));
  }

  private async throughputOf(served: Served, signal: AbortSignal | undefined): Promise<number> {
    const { set, original } = this;
    const structure = structureOf(served);
    const known = this.throughputs.get(structure);
    if (known !== undefined) return known;
    const seconds = this.timingSeconds;
    this.timing ??= { bulkSize: await bulkSizeFor(set, original, seconds), seconds };
    const models = served === original ? [original] : [original, served];
    const [beside, own = beside] = await throughputsOf(set, models, { ...this.timing, signal });
    this.originalThroughput ??= beside;
    const throughput = (this.originalThroughput * own) / beside;
    this.throughputs.set(structure, throughput);
    return throughput;
  }

  /** Throws the signal's reason when that fires. */
  async answersOf(served: Served, signal: AbortSignal | undefined): Promise<unknown> {
    return served === this.original ? this.originalAnswers : await this.set.answerAll(served, signal);
  }

  /** `secondOpinion` has the answers of the tiny student that the candidate is, or begins with. */
  assess(answers: unknown, secondOpinion?: unknown): Assessment {
    const { evaluator } = this;
    const worst = evaluator.classesOf(answers, this.settings.keepClass)?.at(0);
    return {
      kept: answers === this.originalAnswers ? ALL_KEPT : evaluator.steadilyKeptBy(answers, secondOpinion),
      ...(worst?.state === 'lost' && { lostClass: { name: worst.name, share: recallKept(worst) } }),
      metric: evaluator.metricOf(answers),
    };
  }

  /** Each shape is timed once, or noise would put a model over the limit that it was within before it trained. */
  private async latencyOf(served: Served, passedOn: number | undefined): Promise<number> {
    const measure = async (): Promise<number> =>
      (await meanLatencyOf(this.set, served, this.timingSeconds / 2, passedOn)).mean;
    if (passedOn !== undefined) return measure();
    const structure = structureOf(served);
    const latency = this.latencies.get(structure) ?? (await measure());
    this.latencies.set(structure, latency);
    return latency;
  }

  /** The figures that the limits are on. */
  async limitedFiguresOf(
    served: Served,
    moves: readonly Move[],
  ): Promise<Pick<Candidate, 'latencyMs' | 'fileBytes'>> {
    const { bytes, latencyMs } = this.settings.limits ?? {};
    return {
      ...(latencyMs && { latencyMs: await this.latencyOf(served, moves.at(-1)?.cascade?.passedOn) }),
      ...(bytes && { fileBytes: this.fileBytesOf(served) }),
    };
  }

  async examine(
    served: Served,
    { answers, secondOpinion, throughput }: Known & { answers: unknown },
    moves: readonly Move[],
    signal: AbortSignal,
  ): Promise<Findings> {
    const isOriginal = served === this.original;
    const findings = {
      ...this.assess(answers, secondOpinion),
      ...(this.languages && !isOriginal && { foreignCosine: await this.languages.cosineOf(served) }),
      throughput: throughput ?? (await this.throughputOf(served, signal)),
      bytes: served.bytes,
      ...(await this.limitedFiguresOf(served, moves)),
    };
    return { ...findings, meetsBudget: this.meetsGoal(findings, isOriginal) };
  }

  /** The budget, and any limits. One that was never measured against a limit does not meet it. */
  meetsGoal(findings: Omit<Findings, 'meetsBudget'>, isOriginal: boolean): boolean {
    const { bytes, latencyMs } = this.settings.limits ?? {};
    const isMeasured = (!bytes || 'fileBytes' in findings) && (!latencyMs || 'latencyMs' in findings);
    const isWithin = isMeasured && new Goal(this.settings).excessOf(findings) <= 1;
    return isWithin && (isOriginal || this.shortfallOf(findings) <= 0);
  }

  /** How far a candidate is below the budget; below zero if it meets it. */
  shortfallOf({
    kept,
    lostClass,
    foreignCosine,
  }: Pick<Candidate, 'kept' | 'lostClass' | 'foreignCosine'>): number {
    const { keep, keepClass } = this.settings;
    const ofMetric = keep > 0 ? this.evaluator.shortfallOf(kept, keep) : -1;
    const ofClass = lostClass ? CLASS_WEIGHT * (keepClass - lostClass.share) : -Infinity;
    const ofLanguages =
      foreignCosine === undefined ? -Infinity : (1 - foreignCosine) / COSINE_BUDGETS - (1 - keep);
    return Math.max(ofMetric, ofClass, ofLanguages);
  }
}
