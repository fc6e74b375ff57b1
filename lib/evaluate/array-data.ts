// A file of numbers as a Dataset, and the metric that suits its labels and a model's outputs.
import { InputError, listSome, printable } from '../common/errors.js';
import { product } from '../common/numbers.js';
import type { StoredArray } from '../data/arrays/npy.js';
import type { FoundArrays } from '../data/arrays/wanted.js';
import type { Dataset } from '../data/dataset.js';
import { counted } from '../data/summary.js';
import type { ArrayMetric } from '../evaluation/array-metrics.js';
import { labelKey } from '../nn/class-names.js';
import { type Config, labelsOf } from '../runtime/format/config.js';
import { tensor } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

/** With this many outputs and nothing else to go by, a model is taken for an embedder. */
const FEWEST_OF_VECTOR = 64;

/** Whole numbers from 0, with one for each example or one row of zeros with a single 1. */
function classNumbersIn(labels: Tensor): Tensor | undefined {
  const rows = labels.to('float64').reshape(labels.size(0), -1);
  if (!rows.ge(0).logicalAnd(rows.eq(rows.round())).all().item()) return undefined;
  if (rows.size(1) === 1) return rows.flatten().to('int64');
  return rows.sum(1).eq(1).all().item() ? rows.argmax(1) : undefined;
}

/** `outputs` are the model's for some examples. */
export function inferMetric(outputs: Tensor, labels: StoredArray | undefined, config: Config): ArrayMetric {
  const width = product(outputs.shape.slice(1));
  const isList = outputs.ndim <= 2;
  if (config.id2label && isList && config.problem_type !== 'regression') return 'classes';
  if (labels === undefined) {
    const isSoftmax = (values: Tensor): boolean =>
      values.min().item() >= 0 && values.sum(1).sub(1).abs().max().item() < 0.02;
    if (outputs.ndim === 2 && width > 1 && [outputs, outputs.exp()].some(isSoftmax)) return 'classes';
    return isList && width < FEWEST_OF_VECTOR ? 'regression' : 'vectors';
  }
  const classes = Array.isArray(labels)
    ? new Set(labels).size
    : (classNumbersIn(labels)?.max().item() ?? NaN) + 1;
  if (Number.isNaN(classes) || (width === 1 && classes > 2)) return 'regression';
  return !isList || (width >= FEWEST_OF_VECTOR && width > 2 * classes) ? 'vectors' : 'classes';
}

/** The model's own numbers for them, or else their alphabetical order, as most training tools have it. */
function numbered(names: string[], config: Config, file: string, notes: string[]): Tensor {
  const known = config.id2label ? labelsOf(config) : [...new Set(names)].sort();
  if (!config.id2label) {
    notes.push(`${file}: its classes are numbered in the order ${printable(listSome(known))}`);
  }
  const numbers = new Map(known.map((name, at) => [labelKey(name), at]));
  const numberOf = (name: string): number => {
    const number = numbers.get(labelKey(name));
    if (number !== undefined) return number;
    throw new InputError(
      `${file} has the class '${printable(name)}', but the model only ${printable(listSome(known))}.`,
    );
  };
  return tensor(names.map(numberOf), { dtype: 'int64' });
}

function labelsFor(
  metric: ArrayMetric,
  labels: StoredArray,
  outputs: Tensor,
  config: Config,
  file: string,
  notes: string[],
): Tensor {
  const remedy = 'Choose others with --label-column-name, or another --metric.';
  if (metric !== 'regression') {
    const classes = Array.isArray(labels) ? numbered(labels, config, file, notes) : classNumbersIn(labels);
    if (!classes) throw new InputError(`The labels of ${file} are no classes. ${remedy}`);
    return classes;
  }
  const width = product(outputs.shape.slice(1));
  if (!Array.isArray(labels) && product(labels.shape.slice(1)) === width) return labels.to('float32');
  throw new InputError(
    `The model gives ${counted(width, 'number')} for each example, and the labels of ${file} are not as many. ${remedy}`,
  );
}

/** Examples in memory, each with its name for people. */
export interface ArrayData extends Dataset {
  nameOf(index: number): string;
}

/** With its labels as the metric takes them. What was assumed goes into `notes`. */
export function arrayData(
  file: string,
  { inputs, labels: given, places }: FoundArrays,
  { metric, outputs, config }: { metric: ArrayMetric; outputs: Tensor; config: Config },
  notes: string[],
): ArrayData {
  const labels = given && labelsFor(metric, given, outputs, config, file, notes);
  return {
    length: inputs[0].size(0),
    nameOf: (index) => (places ? `${places[index].unit} ${places[index].number}` : `example ${index}`),
    batch: (indices) =>
      tidy(() => {
        const rows = tensor(Int32Array.from(indices));
        const taken = inputs.map((values) => values.indexSelect(0, rows));
        return { inputs: taken.length === 1 ? taken[0] : taken, labels: labels?.indexSelect(0, rows) };
      }),
  };
}
