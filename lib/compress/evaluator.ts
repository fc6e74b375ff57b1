// Runs a model on an evaluation set, and compares it with the original.
import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { estimateKept, type Kept } from '../evaluation/estimate.js';
import type { ChangedAnswer, Grader } from '../evaluation/grader.js';
import type { EvaluationSet } from './data/workload.js';
import type { Served } from './served.js';

/** An evaluation set is repeated for its time until this much has passed. */
const TIMING_SECONDS = 0.5;

/** The best of several noisy estimates flatters, so each must clear the budget by this many standard errors. */
const CLEARANCE = 1;
/** A steadied estimate leans on the original's probabilities, so its error says too little. This share of the budget stays unspent. */
const RESERVE = 0.2;

/** A model's answers, and its best rate in examples a second. */
export async function timedAnswers(
  set: EvaluationSet,
  served: Served,
  seconds: number = TIMING_SECONDS,
): Promise<{ answers: unknown; throughput: number }> {
  const deadline = performance.now() + 1000 * seconds;
  let throughput = 0;
  for (;;) {
    const start = performance.now();
    const answers = await set.answerAll(served);
    throughput = Math.max(throughput, (1000 * set.answerCount) / (performance.now() - start));
    if (performance.now() >= deadline) return { answers, throughput };
  }
}

/** Holds the original's answers to one evaluation set. */
export class Evaluator {
  private readonly grader: Grader<unknown>;
  private readonly all: number[];

  constructor(
    set: EvaluationSet,
    private readonly original: unknown,
  ) {
    this.grader = set.graderOf(original);
    this.all = range(this.grader.count);
  }

  /** Refuses a metric that no share can be taken of. */
  checkOriginal(metric: string): void {
    const score = this.metricOf(this.original);
    if (score > 0) return;
    throw new InputError(
      `The original's ${metric} on this data is ${score}, so no share of it can be kept. Check that the model is trained for this data, and that more of the metric is better.`,
    );
  }

  metricOf(answers: unknown): number {
    return this.grader.scorerOf(answers)(this.all);
  }

  /** By the plain metric. */
  keptBy(answers: unknown): Kept {
    const { grader } = this;
    return estimateKept(grader.count, grader.scorerOf(answers), grader.scorerOf(this.original));
  }

  /** With less noise, where the task allows. */
  steadilyKeptBy(answers: unknown): Kept {
    const { grader } = this;
    if (!grader.steadyScorerOf) return this.keptBy(answers);
    return estimateKept(grader.count, grader.steadyScorerOf(answers), grader.steadyScorerOf(this.original));
  }

  /** How far an estimate by `steadilyKeptBy` is from showing that this share is kept; below zero if it does. */
  shortfallOf({ share, error }: Kept, keep: number): number {
    const reserve = this.grader.steadyScorerOf ? RESERVE * (1 - keep) : 0;
    return keep + reserve - (share - CLEARANCE * error);
  }

  changesIn(answers: unknown): ChangedAnswer[] {
    return this.grader.changesIn(answers);
  }
}
