// How a model's answers to an evaluation set are scored.
import type { Config } from '../runtime/format/config.js';

/** An example that the compressed model answers otherwise than the original. */
export interface ChangedAnswer {
  input: string;
  original: string;
  result: string;
  /** Its label, if it has one. */
  expected?: string;
}

/** A metric over any draw of the items, which are given by their positions. */
export type Scorer = (items: readonly number[]) => number;

/** Scores a model's answers to one evaluation set. */
export interface Grader<Answers> {
  /** How many items it scores: examples, or pairs of them. */
  count: number;
  scorerOf(answers: Answers): Scorer;
  /** The same with less noise, to decide by. */
  steadyScorerOf?(answers: Answers): Scorer;
  changesIn(answers: Answers): ChangedAnswer[];
}

/** A row of data: what the task's `predict` takes for it, and what that should give, if the row says. */
export interface Example<Label = unknown> {
  inputs: unknown[];
  label?: Label;
}

/** `[example][input]`. */
export type Answers<Answer = unknown> = Answer[][];

/** Makes the grader of some examples. */
export type GraderOf<Answer = never, Label = never> = (
  examples: Example<Label>[],
  original: Answers<Answer>,
  config: Config,
) => Grader<Answers<Answer>>;

/** An input as one line for people. */
export function textOf(input: unknown): string {
  if (typeof input !== 'object' || input === null) return String(input);
  const parts = Array.isArray(input) ? (input as unknown[]) : Object.values(input);
  const filled = parts.filter((part) => part !== undefined);
  return 'tokens' in input ? filled.flat().join(' ') : filled.map(textOf).join(' | ');
}
