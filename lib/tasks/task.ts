// What each text task provides: from tables of examples to features, labels and metrics.
import { InputError } from '../common/errors.js';
import { suggest } from '../common/spelling.js';
import type { BatchRequest } from '../data/dataset.js';
import type { Row, Table } from '../data/table.js';
import type { Token, Tokenizer } from '../data/tokenizer.js';
import type { Config } from '../nn/heritage.js';
import { parseDecimal } from '../recipe/expression.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Metrics, Predictions } from '../training/options.js';

export interface TaskOptions {
  inputColumnNames?: string[];
  textColumnName?: string;
  labelColumnName?: string;
  labelList?: string[];
  maxSeqLength: number;
  docStride: number;
  mlmProbability: number;
  /** The model's and the teacher's labels, whose order is kept if they are the data's. */
  knownLabels: string[][];
  /** False when the labels can only come from the model. */
  trains: boolean;
}

/** One row of a batch. */
export interface Feature {
  tokens: Token[];
  label: number[];
}

export interface Encoded {
  features: Feature[];
  computeMetrics?: (results: Predictions) => Metrics;
}

export interface Problem {
  /** What the model's config must say. */
  config: Config;
  encode(table: Table, tokenizer: Tokenizer): Promise<Encoded>;
  /** Changes a feature each time that it is used. */
  augment?(feature: Feature, tokenizer: Tokenizer, seed: BatchRequest['seed']): Feature;
  labelsOf(features: Feature[]): Tensor;
}

/** `reference` is the training data, or the validation data when there is no training. */
export type DefineProblem = (reference: Table, options: TaskOptions) => Problem;

/** A label as text. `1`, `1.0` and ` 1` are one label. */
export function labelText(table: Table, row: Row, value: unknown): string {
  const text = ['string', 'number', 'boolean'].includes(typeof value) ? String(value).trim() : '';
  if (text === '') throw table.error(row, 'the label is missing.');
  return String(parseDecimal(text.replace(/^(-?\d+),(\d+)$/, '$1.$2')) ?? text);
}

/** The classes of a task, in the order of the model's outputs. */
export class LabelSet {
  readonly names: string[];
  /** True when the data holds positions in `names`. */
  private readonly isByNumber: boolean;

  constructor(seen: Set<string>, declared: string[] | undefined, { knownLabels, trains }: TaskOptions) {
    const areNumbers = [...seen].every((label) => /^\d+$/.test(label));
    const covers = (labels: string[]): boolean =>
      [...seen].every((label) => labels.includes(label) || (areNumbers && Number(label) < labels.length));
    const isSame = (labels: string[]): boolean =>
      labels.length === seen.size && [...seen].every((label) => labels.includes(label));
    const sorted = [...seen].sort((a, b) => (areNumbers ? Number(a) - Number(b) : a < b ? -1 : 1));
    this.names =
      (trains ? (declared ?? knownLabels.find(isSame)) : (knownLabels.find(covers) ?? knownLabels[0])) ??
      sorted;
    this.isByNumber = areNumbers && ![...seen].every((label) => this.names.includes(label));
    if (this.names.length < 2)
      throw new InputError(
        `The training data has only the label '${this.names[0]}'. Check the label column.`,
      );
  }

  indexOf(table: Table, row: Row, value: unknown): number {
    const label = labelText(table, row, value);
    const index = this.isByNumber && /^\d+$/.test(label) ? Number(label) : this.names.indexOf(label);
    if (index >= 0 && index < this.names.length) return index;
    throw table.error(
      row,
      `the label '${label}' was not seen in training.${/^[\d.-]+$/.test(label) ? ` Those are: ${this.names.join(', ')}.` : suggest(label, this.names)}`,
    );
  }
}
