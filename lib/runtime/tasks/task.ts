// The serving half of a task: from inputs to results. lib/tasks has the half that learns.
import type { Config } from '../format/config.js';
import { describeValue, InputError, memberOf } from '../support/errors.js';
import { range } from '../support/numbers.js';
import type { TextTokenizer, Token } from '../tokenizer/token.js';

/** How a task's head is named, in a config and among a model's outputs. */
export interface HeadNames {
  /** The end of Hugging Face's class names. */
  classSuffix: string;
  /** With several, the logits' last dimension has one entry for each. */
  outputNames: readonly string[];
  /** The task whose layers it has, if not its own. */
  sameAs?: string;
  /** The class name does not tell the task, so config.json names it. */
  isNamedInConfig?: boolean;
}

/** A model that is ready to answer. */
export interface Runner {
  readonly config: Config;
  readonly tokenizer: TextTokenizer;
  /** The length that the model was trained at, and the most that it takes. */
  readonly maxLength: number;
  readonly maxTokens: number;
  /** Is told of each input that is cut, with the tokens that are left of it. It may throw. */
  readonly onCut?: (text: string, kept: number) => void;
  /** Fires when the call is aborted. */
  readonly signal?: AbortSignal;
  /** What `keep` makes of each sequence's logits. */
  logits<Kept>(sequences: Token[][], keep: KeepLogits<Kept>, signal?: AbortSignal): Promise<Kept[]>;
}

/** Takes a sequence's logits: a row for each token, or one row for all. */
export type KeepLogits<Kept> = (rows: Float32Array[], index: number) => Kept;

/** Views of `values` as rows of this width. */
export function splitRowsOf(values: Float32Array, width: number): Float32Array[] {
  if (values.length === width) return [values];
  return range(values.length / width).map((row) => values.subarray(row * width, (row + 1) * width));
}

/** A label, with its probability. */
export interface Scored {
  label: string;
  score: number;
}

/** The options of `predict` for an embedder. */
export interface EmbeddingOptions {
  /** `query`, `document`, or another of the model's prompts. */
  promptName?: string;
  /** Text to put before each input, in the place of any of the model's prompts. */
  prompt?: string;
  /** Keeps each vector's first values, for models that were trained for it. */
  truncateDim?: number;
  /** Scales each vector to a length of 1, after any truncation. */
  normalize?: boolean;
}

/** The options of `predict` that some task takes. */
export interface TaskOptions extends EmbeddingOptions {
  /** For a reranker: gives only so many of the best documents. */
  topK?: number;
  /** For a model that has learnt questions with no answer, as SQuAD 2 has: lets it give an empty one. */
  allowNoAnswer?: boolean;
}

/** A task as it is served. */
export interface ServedTask<Input = unknown, Output = unknown> {
  /** Other tools' names for it. */
  aliases: readonly string[];
  head: HeadNames;
  /** From inputs to results. Offsets in them are JavaScript's, ready for `slice`. */
  predict(runner: Runner, inputs: readonly Input[], options?: TaskOptions): Promise<Output[]>;
  /** The options that `predict` takes. */
  optionNames?: readonly (keyof TaskOptions)[];
  /** True if it reads a long text in windows, and so never cuts one. */
  readsWholeTexts?: boolean;
}

/** A text that an input must hold under `name`. */
export function textField(input: unknown, name: string): string {
  const value = memberOf(input, name);
  if (typeof value === 'string') return value;
  throw new InputError(`Each input needs text in '${name}', but got ${describeValue(value ?? input)}.`);
}
