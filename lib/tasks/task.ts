// The learning half of a task: its head, examples, loss and metrics. lib/runtime/tasks has the half that serves.
import { getOrAdd, type Json } from '../common/objects.js';
import type { BatchRequest } from '../data/dataset.js';
import type { Row } from '../data/tables/reading.js';
import type { Table } from '../data/tables/table.js';
import type { Tokenizer } from '../data/tokenizer.js';
import type { Example, GraderOf } from '../evaluation/grader.js';
import { crossEntropy } from '../nn/loss-functions.js';
import type { Config } from '../runtime/format/config.js';
import type { HeadNames, Runner, ServedTask } from '../runtime/tasks/task.js';
import type { TextTokenizer, Token } from '../runtime/tokenizer/token.js';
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
  /** The command has no --label-list to name as a remedy. */
  lacksLabelList?: boolean;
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
  /** What one must know to read those metrics. */
  caveat?: string;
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
  /** For a classifier: those that a row has, by number. */
  classesOf?: (table: Table, row: Row) => number[];
  /** A split keeps the shares of these groups. */
  stratumOf?(table: Table, row: Row): number;
  /** `isScored` asks for `computeMetrics`, which may take more memory. */
  encode(table: Table, tokenizer: TextTokenizer, isScored?: boolean): Promise<Encoded>;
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
export interface TaskHead extends HeadNames {
  /** It has one logit for each of the config's labels. */
  hasLabels?: boolean;
  /** It gives one result for a whole text, so padding can be left out. */
  isPerText?: boolean;
  /** The model returns the last hidden states too. */
  givesStates?: boolean;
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

/** A task from end to end. */
export interface Task<Input = unknown, Output = unknown> extends ServedTask<Input, Output> {
  /** For its command's help. */
  description: string;
  defaultMaxLength: number;
  head: TaskHead;
  /** For training and evaluation. */
  define: DefineProblem;
  /** For `evaluate` and `compress`. */
  evaluationOf(config: Config, use?: Use): TaskEvaluation;
  /** For a task that has several uses: the one that a table looks made for. */
  useFor?(table: Table, options: Reading['options']): Use;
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
  return table.column(named ? [named] : [...usual, ...only], '--text-column-name');
}

/** The names that columns of row numbers go by. */
export const INDEX_COLUMN = /^(|_?id|idx|index|unnamed: ?\d+|__index_level_\d__)$/i;

/** What reading a table needs to know. */
export interface Reading {
  task: Task;
  table: Table;
  options: Pick<TaskOptions, 'inputColumnNames' | 'textColumnName' | 'labelColumnName'>;
  config: Config;
  tokenizer: TextTokenizer;
  maxTokens: number;
  /** Training needs no labels, so faults in them do not matter there. */
  wantsLabels: boolean;
}

/** A table's examples. */
export interface ExampleSet {
  examples: Example[];
  inputColumns: string[];
  labelColumn?: string;
  /** Nothing but its numbers says that the column holds labels. */
  isLabelGuessed?: boolean;
  /** The documents that queries search. A query's label has their positions. */
  corpus?: string[];
  remarks?: string[];
}

/** What an embedder or a reranker is for: finding documents for queries, or comparing texts of one kind. */
export const USES = ['search', 'similarity'] as const;

/** One of `USES`. */
export type Use = (typeof USES)[number];

/** What an evaluation set may draw on, beside its own examples. */
export interface Widening {
  corpus: readonly string[];
  /** The time allows no more of the corpus. */
  mostDocuments: number;
  /** The set chooses among candidates, where little noise counts for more than real labels. */
  chooses: boolean;
}

/** How a model of a task is judged beside its original, and distilled from it. */
export interface TaskEvaluation {
  read(reading: Reading): Promise<ExampleSet>;
  /** Where the inputs are not those of the task's own `predict`. */
  predict?(runner: Runner, inputs: readonly unknown[]): Promise<unknown[]>;
  /** Adds to examples what makes them worth scoring. */
  widen?(examples: Example[], widening: Widening): Example[];
  /** The inputs that a student learns from; by default the examples' own. */
  lessonsFrom?(examples: Example[], corpus: readonly string[]): unknown[];
  /** Gives each example that chooses so many variants, where its grader can steady its estimate with them. */
  withVariants?(examples: Example[], count: number): Example[];
  /** For a task with classes: those of a label, and those of an answer. */
  classes?: { inLabel(label: never): string[]; inAnswer(answer: never): string[] };
  /** Set if each row of logits is a decision, of which a model can be more or less sure. */
  decides?: 'one class' | 'each class';
  /** Each query searches all of the corpus, so that a set's cost is mostly the corpus's. */
  searchesCorpus?: boolean;
  /** The documents' answers are another model's, and take this one no time. */
  isIndexGiven?: boolean;
  grade: GraderOf;
  /** What its metric is called, with labels and without. */
  metrics: [labelled: string, unlabelled: string];
  distillationLoss: (student: Tensor[], teacher: Tensor[]) => Tensor;
}
