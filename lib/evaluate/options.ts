import { checkText, InputError } from '../common/errors.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { checkOptions } from '../common/objects.js';
import type { ReadOptions } from '../data/tables/reading.js';
import { type ArrayMetric, checkArrayMetric } from '../evaluation/array-metrics.js';
import { checkPrecision, type Precision } from '../runtime/vectors/packing.js';
import type { Use } from '../tasks/task.js';
import { checkBudget } from './budget.js';
import { PIXEL_OPTIONS, type PixelOptions } from './pixel-conventions.js';

/** The options of `evaluate`. */
export interface EvaluateOptions extends ReadOptions, PixelOptions {
  /** A hub name, a checkpoint, an ONNX export, or a folder, file or URL for the runtime. */
  model: string;
  /** A file of texts or of numbers, or a folder of images or in BEIR's layout. */
  data: string;
  /** A model to compare with, such as the original. Data without labels needs one. */
  against?: string;
  /** The share of the other model's metric to keep. With it, the result has a verdict. */
  keep?: number;
  /** The share of its recall that each class must keep, beyond what chance explains; 0.9 by default. 0 guards none. */
  keepClass?: number;
  /** What an embedder or a reranker is for; by default what the data looks made for. */
  use?: Use;
  /** For an embedder: scores its vectors as `predict` packs them. Without `against`, beside its own whole vectors. */
  precision?: Precision;
  /** The same, with each vector's first values alone. */
  truncateDim?: number;
  /** For a text model; by default its own. */
  task?: string;
  /** For a model that takes arrays: what its outputs are taken for. By default the data tells that. */
  metricName?: ArrayMetric;
  inputColumnNames?: string[];
  textColumnName?: string;
  labelColumnName?: string;
  /** Scores no more examples than this, drawn at random. By default all. */
  maxExamples?: number;
  /** Stops the work, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** The options, checked and with their defaults. */
export type EvaluateSettings = EvaluateOptions & { keepClass: number; isPacked: boolean };

const NAMES = [
  ...['model', 'data', 'against', 'keep', 'keepClass', 'use', 'task', 'maxExamples', 'signal'],
  ...['inputColumnNames', 'textColumnName', 'labelColumnName', 'precision', 'truncateDim', 'metricName'],
  ...PIXEL_OPTIONS,
  ...['encoding', 'delimiter', 'quotes', 'header', 'sheet'],
];

/** Refuses what cannot work, before anything is read. */
export function evaluateSettingsOf(options: EvaluateOptions): EvaluateSettings {
  checkOptions('evaluate', options, NAMES);
  const { model, data, keep, maxExamples, precision, truncateDim } = options;
  checkArrayMetric(options.metricName);
  if (precision !== undefined) checkPrecision('precision', precision);
  if (truncateDim !== undefined) checkPositiveInteger('truncateDim', truncateDim);
  const isPacked = (precision ?? truncateDim) !== undefined;
  const { against = isPacked ? model : undefined } = options;
  checkText("evaluate's model", model);
  checkText("evaluate's data", data);
  if (against !== undefined) checkText("evaluate's against", against);
  if (maxExamples !== undefined) checkPositiveInteger('maxExamples', maxExamples);
  if (keep !== undefined && against === undefined) {
    throw new InputError("--keep is a share of another model's metric. Name that model with --against.");
  }
  return { ...options, against, isPacked, keepClass: checkBudget(options) };
}
