import type { Grader } from './grader.js';

/** Examples that a `Model` is scored and timed on. */
export interface EvaluationSet<Model, Answers = unknown> {
  /** How many examples count in the metric. */
  length: number;
  /** Set if its examples are queries: how many documents they search. */
  documents?: number;
  /** Grows as the time to answer all does. */
  work: number;
  /** Gives up soon after `signal` fires, and throws its reason. */
  answerAll(model: Model, signal?: AbortSignal): Promise<Answers>;
  /** These two answer as a caller of Pipeline would ask, for their time. The second gives how many it answered. */
  answerOne(model: Model, index: number): Promise<unknown>;
  answerMany(model: Model, most: number): Promise<number>;
  graderOf(original: Answers): Grader<Answers>;
}

/** A set that can be cut down when time is short. */
export interface DivisibleSet<Model, Answers = unknown> extends EvaluationSet<Model, Answers> {
  /** A smaller set, with about this share of the work. */
  part(share: number): DivisibleSet<Model, Answers>;
}
