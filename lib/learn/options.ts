import { checkText, describeValue, InputError } from '../common/errors.js';
import { checkOptions, isPlainObject } from '../common/objects.js';
import { limitsOf, secondsOf } from '../compress/options.js';
import type { ReadOptions } from '../data/tables/reading.js';
import { checkBudget } from '../evaluate/budget.js';

/** The options of `learn`. */
export interface LearnOptions extends ReadOptions {
  /** A table of texts, of which some or all have labels; or a folder with a folder of images for each class. */
  data: string;
  outputDir: string;
  /** For texts: the classes' names, or a description for each name. With these, no row needs a label. */
  labels?: readonly string[] | Readonly<Record<string, string>>;
  /** The encoder to start from; by default one that suits the data. A pruned one keeps its zeros. */
  model?: string;
  /** Seconds, or text such as `'5m'`, which is the default. Downloads do not count. */
  time?: number | string;
  /** What to compress for, as in `compress`. By default the data decides. */
  maxSize?: number | string;
  keep?: number;
  inputColumnNames?: string[];
  textColumnName?: string;
  labelColumnName?: string;
  seed?: number;
  /** Replaces what `learn` or `compress` has written to the folder. */
  overwriteOutputDir?: boolean;
  /** Cuts the work short. The best model so far is still judged and written. */
  signal?: AbortSignal;
  /** Prints the plan and the progress to stderr, unless false. */
  progress?: boolean;
}

/** The options, checked and with their defaults. */
export type LearnSettings = LearnOptions & {
  seconds: number;
  seed: number;
  descriptions: Map<string, string>;
};

const NAMES = [
  ...[
    'data',
    'outputDir',
    'labels',
    'model',
    'time',
    'maxSize',
    'keep',
    'seed',
    'overwriteOutputDir',
    'signal',
  ],
  ...['progress', 'inputColumnNames', 'textColumnName', 'labelColumnName'],
  ...['encoding', 'delimiter', 'quotes', 'header', 'sheet'],
];

/** `lost_card` and `lostCard` are 'lost card'. */
export const inWords = (name: string): string => name.replace(/_|(?<=\p{Ll})(?=\p{Lu})/gu, ' ');

function descriptionsOf(labels: unknown): Map<string, string> {
  if (labels === undefined) return new Map();
  const listed = Array.isArray(labels) ? labels.map((name: unknown) => [name, name]) : [];
  const entries = isPlainObject(labels) ? Object.entries(labels) : listed;
  if (entries.length < 2 || !entries.flat().every((text) => typeof text === 'string' && text.trim() !== '')) {
    throw new InputError(`The labels must name two classes or more, but got ${describeValue(labels)}.`);
  }
  const descriptions = new Map((entries as string[][]).map(([name, text]) => [name, inWords(text)]));
  if (descriptions.size < entries.length) {
    throw new InputError('The labels have a name twice. Give each once.');
  }
  return descriptions;
}

/** Refuses what cannot work, before anything is read. */
export function learnSettingsOf(options: LearnOptions): LearnSettings {
  checkOptions('learn', options, NAMES);
  const { time = '5m', seed = 42 } = options;
  checkText("learn's data", options.data);
  checkText("learn's outputDir", options.outputDir);
  if (options.model !== undefined) checkText("learn's model", options.model);
  checkBudget({ keep: options.keep });
  limitsOf(options);
  return { ...options, seconds: secondsOf(time), seed, descriptions: descriptionsOf(options.labels) };
}
