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

/** For each class, a mark for each case of it in the data: true where the model found it. */
export type ClassHits = Map<string, boolean[]>;

/** Scores a model's answers to one evaluation set. */
export interface Grader<Answers> {
  /** How many items it scores: examples, queries, or pairs of texts. */
  count: number;
  /** For each item, the texts that it may share with others. */
  sources?: unknown[][];
  /** The metric has no best value. All of our own have 1. */
  isUnbounded?: boolean;
  /** Every item's mark moves a little with any change to a model, so no rare step hides from their variance. */
  isSmooth?: boolean;
  /** What the original would score if its answers had nothing to do with the labels. */
  chance?: number;
  /** For a stand-in: the real share may differ from it by this many times the root of the share that it shows lost. */
  doubt?: number;
  scorerOf(answers: Answers): Scorer;
  /** The same with less noise, to decide by. */
  steadyScorerOf?(answers: Answers, secondOpinion?: Answers): Scorer;
  /** For an embedder: these answers' vectors against those that the original made. */
  oldIndexScorerOf?(answers: Answers): Scorer | undefined;
  hitsOf?(answers: Answers): ClassHits;
  changesIn(answers: Answers): ChangedAnswer[];
}

/** A row of data: what the task's `predict` takes for it, and what that should give, if the row says. */
export interface Example<Label = unknown> {
  inputs: unknown[];
  label?: Label;
  /** It is no item of the metric, and stands after those: a document to search, or one more case of a rare class. */
  isExtra?: boolean;
}

/** How many examples are items of the metric. */
export const itemCountOf = (examples: readonly Example[]): number =>
  examples.filter(({ isExtra }) => !isExtra).length;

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
