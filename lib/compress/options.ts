import { checkText, describeValue, InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import type { Dataset } from '../data/dataset.js';
import type { ReadOptions } from '../data/tables/reading.js';
import type { Metric } from '../evaluate/array-set.js';
import { checkBudget } from '../evaluate/budget.js';
import { PIXEL_OPTIONS, type PixelOptions } from '../evaluate/pixel-conventions.js';
import { type ArrayMetric, checkArrayMetric } from '../evaluation/array-metrics.js';
import { Module } from '../nn/module.js';
import type { Use } from '../tasks/task.js';
import type { Device } from '../tensor/device.js';
import type { Limits } from './goal.js';

export type { Metric };

/** The options of `compress`. */
export interface CompressOptions extends ReadOptions, PixelOptions {
  /** A hub name, a folder, a file or a Module, which is left as it is. */
  model: string | Module;
  /** A file of texts or of numbers, a folder of images, or a Dataset. Labels are optional. */
  data: string | Dataset;
  /** Examples that the model was not trained on, to choose and to judge by. */
  validationData?: string | Dataset;
  outputDir: string;
  /** The share of the original's metric to keep; 0.99 by default, unless there is a limit. */
  keep?: number;
  /** Asks for the most accurate model whose file has at most so many bytes: a number, or text such as `'5MB'`. */
  maxSize?: number | string;
  /** Asks for the most accurate model that takes at most so long for one example, on average: milliseconds, or text such as `'1ms'`. */
  maxLatency?: number | string;
  /** False keeps the search from making a cascade, in which a tiny model answers what it is sure of. */
  cascade?: boolean;
  /** The share of its recall that each class must keep, beyond what chance explains; 0.9 by default. 0 guards none. */
  keepClass?: number;
  /** What an embedder or a reranker is for; by default what the data looks made for. */
  use?: Use;
  /** For an embedder: makes a model for queries alone, which searches the original's vectors of passages. */
  only?: 'queries';
  /** Seconds, or text such as `'15m'`, which is the default. */
  time?: number | string;
  /** For a text model; by default its own. */
  task?: string;
  /** For a model that takes arrays: your own metric, or else what its outputs are taken for. By default the data tells that. */
  metric?: Metric;
  metricName?: ArrayMetric;
  inputColumnNames?: string[];
  textColumnName?: string;
  labelColumnName?: string;
  /** The side of the images, where the model does not record it. */
  imageSize?: number;
  /** For weights that do not name their architecture. */
  archKey?: string;
  /** Where to train. Speed is always measured on the CPU. */
  device?: Device;
  seed?: number;
  /** Starts anew in a folder that another model or other data was compressed into. */
  overwriteOutputDir?: boolean;
  /** Also writes each model that is tried, for the runtime, to `candidates/NUMBER`. */
  saveCandidates?: boolean;
  /** Stops the search. The best model so far is judged and written, and the same call goes on from there. */
  signal?: AbortSignal;
  /** Prints the plan and the progress to stderr, unless false. */
  progress?: boolean;
}

/** The options, checked and with their defaults. */
export type Settings = CompressOptions & {
  keep: number;
  keepClass: number;
  seconds: number;
  seed: number;
  limits?: Limits;
};

const NAMES = [
  'model',
  'data',
  'validationData',
  'outputDir',
  'keep',
  'maxSize',
  'maxLatency',
  'cascade',
  'keepClass',
  'use',
  'only',
  'saveCandidates',
  'time',
  'task',
  'metric',
  'metricName',
  ...PIXEL_OPTIONS,
  'inputColumnNames',
  'textColumnName',
  'labelColumnName',
  'imageSize',
  'archKey',
  'device',
  'seed',
  'overwriteOutputDir',
  'signal',
  'progress',
  'encoding',
  'delimiter',
  'quotes',
  'header',
  'sheet',
];
const DURATION = /^(?:([\d.]+)\s*h)?\s*(?:([\d.]+)\s*m(?:in)?)?\s*(?:([\d.]+)\s*s)?$/i;

/** Seconds, from a number of them or from text such as `1h30m`. */
export function secondsOf(time: number | string): number {
  const [, hours = 0, minutes = 0, rest = 0] = DURATION.exec(String(time).trim()) ?? [];
  const seconds =
    typeof time === 'number' ? time : 3600 * Number(hours) + 60 * Number(minutes) + Number(rest);
  if (seconds > 0 && Number.isFinite(seconds)) return seconds;
  throw new InputError(
    `The time must have its unit, as in 90s, 15m or 1h30m, but got ${describeValue(time)}.`,
  );
}

const SIZE_UNITS = { b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: 2 ** 10, mib: 2 ** 20, gib: 2 ** 30 };
const LATENCY_UNITS = { us: 1e-3, µs: 1e-3, ms: 1, s: 1e3 };

/** A number as it is, or text with one of these units. `refusal` says what was wanted. */
function amountOf(
  given: number | string | undefined,
  units: Record<string, number>,
  refusal: string,
): number | undefined {
  if (given === undefined) return undefined;
  const [, digits, unit = ''] = /^([\d.]+)\s*(\D+)$/.exec(String(given).trim()) ?? [];
  const amount = typeof given === 'number' ? given : Number(digits) * units[unit.toLowerCase()];
  if (amount > 0 && Number.isFinite(amount)) return Number(amount.toPrecision(12));
  throw new InputError(`${refusal}, but got ${describeValue(given)}.`);
}

/** The limits that are asked for, if any. */
export function limitsOf({
  maxSize,
  maxLatency,
}: Pick<CompressOptions, 'maxSize' | 'maxLatency'>): Limits | undefined {
  if (maxSize === undefined && maxLatency === undefined) return undefined;
  return {
    bytes: amountOf(maxSize, SIZE_UNITS, 'The size must be above 0 and have its unit, as in 800kB or 5MB'),
    latencyMs: amountOf(
      maxLatency,
      LATENCY_UNITS,
      'The latency must be above 0 and have its unit, as in 0.5ms or 20ms',
    ),
  };
}

function checkData(name: string, data: unknown): void {
  const { length, batch } = (data ?? {}) as Partial<Dataset>;
  if (typeof data === 'string' || (typeof length === 'number' && typeof batch === 'function')) return;
  throw new InputError(`compress's ${name} must be a path or a Dataset, but got ${describeValue(data)}.`);
}

/** Refuses what cannot work, before anything is read. */
export function settingsOf(options: CompressOptions): Settings {
  checkOptions('compress', options, NAMES);
  const limits = limitsOf(options);
  const { model, keep = limits ? 0 : 0.99, time = '15m', seed = 42, metric } = options;
  if (!(model instanceof Module)) checkText("compress's model", model);
  checkData('data', options.data);
  if (options.validationData !== undefined) checkData('validationData', options.validationData);
  checkText("compress's outputDir", options.outputDir);
  const usualKeepClass = checkBudget(options);
  const keepClass = keep === 0 ? (options.keepClass ?? 0) : usualKeepClass;
  if (options.cascade !== undefined && typeof options.cascade !== 'boolean') {
    throw new InputError(`cascade must be true or false, but got ${describeValue(options.cascade)}.`);
  }
  if (options.only !== undefined && options.only !== 'queries') {
    throw new InputError(`only must be 'queries', but got ${describeValue(options.only)}.`);
  }
  checkArrayMetric(options.metricName);
  if (metric !== undefined && typeof metric !== 'function') {
    throw new InputError(
      `metric must be a function of outputs and labels, but got ${describeValue(metric)}. A built-in one goes in metricName.`,
    );
  }
  return { ...options, keep, keepClass, seconds: secondsOf(time), seed, limits };
}
