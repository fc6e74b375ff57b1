// Compares a model's answers to an evaluation set with the original's.
import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { type ClassFigures, compareClasses } from './classes.js';
import { estimateKept, estimateMetric, type Kept, type Sample } from './estimate.js';
import type { ChangedAnswer, Grader, Scorer } from './grader.js';

/** The best of several noisy estimates flatters, so each must clear the budget by this many standard errors. */
const CLEARANCE = 1;
/** A steadied estimate leans on the original's probabilities, so its error says too little. This share of the budget stays unspent. */
const RESERVE = 0.2;
/** Cohen's kappa: below this share of the way from chance to perfect, a model has not learnt the labels. */
const LEAST_KAPPA = 0.1;
/** Guessing seldom gets further than this many standard errors. */
const GUESS_DEVIATIONS = 3;
/** Where guessing would miss fewer examples, a good model can look like it by bad luck. */
const FEWEST_MISSES = 5;

const CHANCE_CAUSES =
  'The likely causes: the column holds something else (name the right one with --label-column-name), ' +
  'its classes are numbered in another order, or the model is not trained for this data';

/** Holds the original's answers to one evaluation set. */
export class Evaluator<Answers = unknown> {
  private readonly sample: Sample;

  constructor(
    private readonly grader: Grader<Answers>,
    private readonly original: Answers,
  ) {
    const { count, sources, isUnbounded, isSmooth } = grader;
    this.sample = { count, sources, ceiling: isUnbounded || isSmooth ? undefined : 1 };
  }

  /** The metric is a stand-in for one that needs labels. */
  get isEstimate(): boolean {
    return this.grader.doubt !== undefined;
  }

  /** How far the original is on the way from chance to perfect. */
  private get kappa(): number {
    const { chance = 0 } = this.grader;
    return (this.metricOf(this.original) - chance) / (1 - chance);
  }

  /** True if the original's answers clearly go with the labels. */
  get beatsChance(): boolean {
    const byGuessing = GUESS_DEVIATIONS / Math.sqrt(this.grader.count);
    const isClear = this.grader.chance === undefined || this.kappa > Math.min(0.5, byGuessing);
    return this.grader.isUnbounded === true || (this.kappa >= LEAST_KAPPA && isClear);
  }

  /** What is wrong with an original that does not beat chance. */
  doubtAbout(metric: string, model: string = 'the original'): string | undefined {
    if (this.beatsChance) return undefined;
    const score = this.metricOf(this.original).toFixed(3);
    const chance = (this.grader.chance ?? 0).toFixed(3);
    return `${model}'s ${metric} on this data is ${score}, where guessing gives ${chance}. ${CHANCE_CAUSES}`;
  }

  /** Refuses an original of whose metric no share is worth keeping. */
  checkOriginal(metric: string): void {
    const score = this.metricOf(this.original);
    const { chance = 1, count } = this.grader;
    if (count * (1 - chance) >= FEWEST_MISSES && this.kappa < LEAST_KAPPA) {
      throw new InputError(`There is nothing to keep: ${present(this.doubtAbout(metric))}.`);
    }
    if (score > 0) return;
    throw new InputError(
      `The original's ${metric} on this data is ${score}, so no share of it can be kept. Check that the model is trained for this data, and that more of the metric is better.`,
    );
  }

  metricOf(answers: Answers): number {
    return this.grader.scorerOf(answers)(range(this.grader.count));
  }

  /** The metric with its interval. */
  estimateOf(answers: Answers): { value: number; low: number; high: number } {
    return estimateMetric(this.sample, this.grader.scorerOf(answers));
  }

  /** A stand-in's interval is wider by its doubt. */
  private shareOf(candidate: Scorer, original: Scorer): Kept {
    const { doubt } = this.grader;
    if (doubt === undefined) return estimateKept(this.sample, candidate, original);
    // A stand-in's marks move a little with every change to a model, so no rare step hides from their variance.
    const kept = estimateKept({ ...this.sample, ceiling: undefined }, candidate, original);
    const allowance = doubt * Math.sqrt(Math.max(0, 1 - kept.share));
    return { ...kept, low: Math.max(0, kept.low - allowance), high: kept.high + allowance };
  }

  /** By the plain metric. */
  keptBy(answers: Answers): Kept {
    return this.shareOf(this.grader.scorerOf(answers), this.grader.scorerOf(this.original));
  }

  /** With less noise, where the task allows. */
  steadilyKeptBy(answers: Answers, secondOpinion?: Answers): Kept {
    const { grader } = this;
    if (!grader.steadyScorerOf) return this.keptBy(answers);
    return this.shareOf(
      grader.steadyScorerOf(answers, secondOpinion),
      grader.steadyScorerOf(this.original, secondOpinion),
    );
  }

  /** For an embedder: what new vectors keep when they are compared with the original's. */
  keptOnOldIndexBy(answers: Answers): Kept | undefined {
    const scorer = this.grader.oldIndexScorerOf?.(answers);
    return scorer && this.shareOf(scorer, this.grader.scorerOf(this.original));
  }

  /** How far an estimate by `steadilyKeptBy` is from showing that this share is kept; below zero if it does. */
  shortfallOf({ share, error }: Kept, keep: number): number {
    const reserve = this.grader.steadyScorerOf ? RESERVE * (1 - keep) : 0;
    return keep + reserve - (share - CLEARANCE * error);
  }

  /** Nothing for a task without classes. */
  classesOf(answers: Answers, keepClass: number): ClassFigures[] | undefined {
    const { grader } = this;
    return grader.hitsOf && compareClasses(grader.hitsOf(this.original), grader.hitsOf(answers), keepClass);
  }

  changesIn(answers: Answers): ChangedAnswer[] {
    return this.grader.changesIn(answers);
  }
}
