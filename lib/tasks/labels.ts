import { InputError } from '../common/errors.js';
import { range } from '../common/numbers.js';
import { asText } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import type { Row, Table } from '../data/table.js';
import type { Config } from '../nn/heritage.js';
import { parseDecimal } from '../recipe/expression.js';
import type { TaskOptions } from './task.js';

/** The names of a config's labels, in the order of the model's outputs. */
export function labelsOf({ id2label, num_labels }: Config): string[] {
  if (id2label && typeof id2label === 'object') return Object.values(id2label).map(asText);
  return range(typeof num_labels === 'number' ? num_labels : 2).map((index) => `LABEL_${index}`);
}

/** The keys of config.json that name these labels. */
export function labelConfig(labels: readonly string[]): Config {
  return {
    id2label: Object.fromEntries(labels.entries()),
    label2id: Object.fromEntries(labels.map((label, index) => [label, index])),
  };
}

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
    const sorted = [...seen].sort(areNumbers ? (a, b) => Number(a) - Number(b) : undefined);
    this.names =
      (trains ? (declared ?? knownLabels.find(isSame)) : (knownLabels.find(covers) ?? knownLabels[0])) ??
      sorted;
    this.isByNumber = areNumbers && ![...seen].every((label) => this.names.includes(label));
    if (this.names.length < 2) {
      throw new InputError(
        `The training data has only the label '${this.names[0]}'. Check the label column.`,
      );
    }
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
