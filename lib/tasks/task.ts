// What each text task provides, for training and for inference: its head, examples, encoding, decoding and metric.
import { describeValue, InputError, memberOf } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { getOrAdd, type Json } from '../common/objects.js';
import type { BatchRequest } from '../data/dataset.js';
import type { Row } from '../data/tables/reading.js';
import type { Table } from '../data/tables/table.js';
import type { Token, Tokenizer } from '../data/tokenizer.js';
import type { Config } from '../nn/heritage.js';
import { crossEntropy } from '../nn/loss-functions.js';
import { stack } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Feature, FeatureStore } from './feature-store.js';

/** A label that adds no loss, and that no metric counts. */
export const IGNORED_LABEL = -100;

/** Results of an evaluation, by name. */
export type Metrics = Record<string, number>;

/** Every batch's predictions and labels, joined. Shorter sequences are padded with -100. */
export interface Predictions {
  predictions: Tensor;
  labels: Tensor | undefined;
}

/** How to read a task's examples from a table. */
export interface TaskOptions {
  inputColumnNames?: string[];
  textColumnName?: string;
  labelColumnName?: string;
  labelList?: string[];
  problemType?: ProblemType;
  maxSeqLength: number;
  docStride: number;
  mlmProbability: number;
  /** The labels of the model's head, if it has one for this task that is to be kept. */
  modelLabels?: string[];
  modelProblemType?: Json;
  teacherLabels?: string[];
  /** False when the labels can only come from the model. */
  trains: boolean;
  /** The model is a checkpoint of this very run. */
  resumes: boolean;
  /** The model's config, with the head for this task. */
  modelConfig?: Config;
}

/** As config.json's `problem_type` spells them. */
export const PROBLEM_TYPES = [
  'single_label_classification',
  'multi_label_classification',
  'regression',
] as const;

/** One of `PROBLEM_TYPES`. */
export type ProblemType = (typeof PROBLEM_TYPES)[number];

/** The flags that name a table's columns of text. */
export type ColumnOptions = Pick<TaskOptions, 'inputColumnNames' | 'textColumnName'>;

/** The outputs of a classifier, and what joining them with the data found. */
export interface Classes {
  names: string[];
  teacherNames: string[] | undefined;
  remarks: string[];
}

/** A table's examples, ready for batches. */
export interface Encoded {
  features: FeatureStore;
  /** How many examples, or words, each class has. */
  classCounts?: number[];
  computeMetrics?: (results: Predictions) => Metrics;
}

/** What a model takes for some examples, and what its loss is measured against. */
export interface SequenceBatch {
  sequences: Token[][];
  labels: Tensor;
}

/** A task as one dataset poses it. */
export interface Problem {
  /** What the model's config must say. */
  config: Config;
  /** What the columns were taken for, for people. */
  columns: string;
  classes?: Classes;
  /** Its texts are encoded with a space before the first word, which the saved tokenizer must then add too. */
  addsLeadingSpace?: boolean;
  /** The columns that a row has no example without. */
  inputColumns(table: Table): string[];
  /** Why a row's label makes it unusable, if it does. */
  labelFault?(table: Table, row: Row): string | undefined;
  /** A split keeps the shares of these groups. */
  stratumOf?(table: Table, row: Row): number;
  /** `isScored` asks for `computeMetrics`, which may take more memory. */
  encode(table: Table, tokenizer: Tokenizer, isScored?: boolean): Promise<Encoded>;
  /** Changes a feature each time that it is used. */
  augment?(feature: Feature, tokenizer: Tokenizer, seed: BatchRequest['seed']): Feature;
  /** One of these two: for examples of one sequence each, or of several. */
  labelsOf?(features: Feature[]): Tensor;
  batchOf?(features: FeatureStore, indices: readonly number[], isTraining: boolean): SequenceBatch;
  /** In the place of the head's own loss; and, as a row for each example, of its outputs. */
  loss?(outputs: Record<string, Tensor>, labels: Tensor): Tensor;
  predictionsOf?(outputs: Record<string, Tensor>, labels: Tensor): Tensor;
  /** Set if a teacher's metrics stand beside the student's: how close the two are. */
  closeness?(student: Tensor, teacher: Tensor): Metrics;
  /** The data has nothing to learn from but a teacher's answers. */
  needsTeacher?: boolean;
  /** Adds the metrics that follow from the mean loss. */
  metricsFromLoss?(loss: number): Metrics;
}

/** `reference` is the training data, or the validation data when there is no training. */
export type DefineProblem = (reference: Table, options: TaskOptions) => Problem | Promise<Problem>;

/** What a model's last layers give for a task, whatever its family. */
export interface TaskHead {
  /** The end of Hugging Face's class names. */
  classSuffix: string;
  /** With several, the logits' last dimension has one entry for each. */
  outputNames: readonly string[];
  /** It has one logit for each of the config's labels. */
  hasLabels?: boolean;
  /** It gives one result for a whole text, so padding can be left out. */
  isPerText?: boolean;
  /** The model returns the last hidden states too. */
  givesStates?: boolean;
  /** The task whose layers it has, if not its own. */
  sameAs?: string;
  /** The class name does not tell the task, so config.json names it. */
  isNamedInConfig?: boolean;
  /** How far a student's outputs are from a teacher's, where they are no logits of classes. */
  imitationLoss?: (student: Record<string, Tensor>, teacher: Record<string, Tensor>) => Tensor;
  /** It has one logit for each word, from a layer that may share the embedding's weight. */
  predictsVocabulary?: boolean;
  loss(outputs: Record<string, Tensor>, labels: Tensor, config: Config): Tensor;
}

/** A head's logits under the names that the model returns them by. */
export function namedOutputs({ outputNames }: TaskHead, logits: Tensor): Record<string, Tensor> {
  if (outputNames.length === 1) return { [outputNames[0]]: logits };
  return Object.fromEntries(outputNames.map((name, index) => [name, logits.select(-1, index)]));
}

/** The inverse of `namedOutputs`. */
export function joinedOutputs({ outputNames }: TaskHead, outputs: Record<string, Tensor>): Tensor {
  const parts = outputNames.map((name) => outputs[name]);
  return parts.length === 1 ? parts[0] : stack(parts, -1);
}

/** Cross-entropy of logits `[N, L, classes]` against labels `[N, L]`. */
export function tokenLoss({ logits }: Record<string, Tensor>, labels: Tensor): Tensor {
  return crossEntropy(logits.flatten(0, 1), labels.flatten());
}

/** A model that is ready to answer. */
export interface Runner {
  readonly config: Config;
  readonly tokenizer: Tokenizer;
  /** The length that the model was trained at, and the most that it takes. */
  readonly maxLength: number;
  readonly maxTokens: number;
  /** What `keep` makes of each sequence's logits. */
  logits<Kept>(sequences: Token[][], keep: KeepLogits<Kept>, signal?: AbortSignal): Promise<Kept[]>;
}

/** Takes a sequence's logits: a row for each token, or one row for all. */
export type KeepLogits<Kept> = (rows: Float32Array[], index: number) => Kept;

/** Views of `values` as rows of this width. */
export function splitRowsOf(values: Float32Array, width: number): Float32Array[] {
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

/** A task from end to end. */
export interface Task<Input = unknown, Output = unknown> {
  /** Other tools' names for it. */
  aliases: readonly string[];
  /** For its command's help. */
  description: string;
  defaultMaxLength: number;
  head: TaskHead;
  /** For training and evaluation. */
  define: DefineProblem;
  /** From inputs to results. Offsets in them are JavaScript's, ready for `slice`. */
  predict(runner: Runner, inputs: readonly Input[], options?: EmbeddingOptions): Promise<Output[]>;
  /** The options that `predict` takes. */
  optionNames?: readonly (keyof EmbeddingOptions)[];
  /** A result as an object for JSON, if it is none itself. */
  toRecord?(output: Output): object;
  /** The columns of a data file that hold its inputs, and the input that a row holds in them. */
  inputColumns(table: Table, options: ColumnOptions): string[];
  inputInRow(row: Row, columns: string[]): Input;
  /** The input for a text on the command line; by default the text itself. */
  inputForText?(text: string, context: string | undefined): Input;
  /** A result as lines for people. */
  summarize(output: Output): [what: string, score?: number][];
}

/** A text that an input must hold under `name`. */
export function textField(input: unknown, name: string): string {
  const value = memberOf(input, name);
  if (typeof value === 'string') return value;
  throw new InputError(`Each input needs text in '${name}', but got ${describeValue(value ?? input)}.`);
}

/** A function of a table that is worked out once for each, though it is asked for at every row. */
export function perTable<Value>(find: (table: Table) => Value): (table: Table) => Value {
  const found = new Map<Table, Value>();
  return (table) => getOrAdd(found, table, () => find(table));
}

/** The one column of text. */
export function textColumn(
  table: Table,
  { textColumnName, inputColumnNames }: ColumnOptions,
  usual: string[] = ['text', 'sentence'],
): string {
  const named = textColumnName ?? inputColumnNames?.[0];
  const only = table.columns.length === 1 ? table.columns : [];
  return table.column(named ? [named] : [...usual, ...only], '--text_column_name');
}

/** From an offset in code points, as tokenizers count, to one in UTF-16 units. */
export function toUtf16(text: string, codePoints: number): number {
  return [...text].slice(0, codePoints).join('').length;
}

/** The names that columns of row numbers go by. */
export const INDEX_COLUMN = /^(|id|idx|index|unnamed: ?\d+|__index_level_\d__)$/i;
