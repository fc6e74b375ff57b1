// Which files of a hub dataset make each split of each configuration.
import path from 'node:path';
import * as yaml from 'js-yaml';
import { z } from 'zod';
import { InputError, memberOf, messageOf } from '../common/errors.js';
import { getOrAdd, isPlainObject, keysOf, toList } from '../common/objects.js';

/** One configuration: each split's files, in order. */
export interface DatasetConfig {
  name: string;
  isDefault: boolean;
  splits: Map<string, string[]>;
}

/** Of a dataset that comes in several, the first is read. */
const FORMATS = [/\.parquet$/, /\.jsonl?(\.gz)?$/, /\.[ct]sv(\.gz)?$/, /\.txt(\.gz)?$/];
const NOT_DATA =
  /(^|\/)(\.|dataset_infos?\.json$|dataset_dict\.json$|config\.json$|requirements\.txt$|licen[sc]e)/i;
const SPLIT_WORDS = {
  train: /(^|[-._ /\d])train(ing)?([-._ /\d]|$)/,
  validation: /(^|[-._ /\d])(validation|valid|dev|val)([-._ /\d]|$)/,
  test: /(^|[-._ /\d])(test|testing|eval|evaluation)([-._ /\d]|$)/,
};
const SPLIT_FOLDER = /^(partial-)?(train|training|validation|valid|dev|val|test|testing)(_\w+)?$/;

const PATTERNS = z.union([z.string(), z.array(z.string())]);
const CARD_CONFIG = z.object({
  config_name: z.coerce.string(),
  default: z.boolean().optional(),
  data_dir: z.string().optional(),
  data_files: z
    .union([
      PATTERNS,
      z.array(z.object({ split: z.coerce.string(), path: PATTERNS })),
      z.record(z.string(), PATTERNS),
    ])
    .optional(),
});

function matching(patterns: string | string[], folder: string, files: string[]): string[] {
  const wildcards: Partial<Record<string, string>> = {
    '**/': '(.*/)?',
    '**': '.*',
    '*': '[^/]*',
    '?': '[^/]',
    '[!': '[^',
  };
  return toList(patterns).flatMap((pattern) => {
    const source = path.posix
      .join(folder, pattern)
      .replace(/\*\*\/?|\[!|[*?.+^${}()|\\]/g, (mark) => wildcards[mark] ?? `\\${mark}`);
    const expression = new RegExp(`^${source}$`);
    return files.filter((file) => expression.test(file));
  });
}

function splitOf(file: string): string | undefined {
  const sharded = /^([a-z]\w*)-\d{5}-of-\d{5}/.exec(path.posix.basename(file))?.[1];
  const named = sharded ?? file.split('/').findLast((part) => SPLIT_FOLDER.test(part.replace(/\..*/, '')));
  const own = named?.replace(/^partial-|\..*/g, '');
  if (own !== undefined && SPLIT_FOLDER.test(own)) return own;
  return keysOf(SPLIT_WORDS).find((split) => SPLIT_WORDS[split].test(file));
}

/** By the words in their names. Where none names a split, all are `train`. */
function splitsByName(all: string[]): Map<string, string[]> {
  const files =
    FORMATS.map((format) => all.filter((file) => format.test(file))).find(({ length }) => length > 0) ?? [];
  const splits = new Map<string, string[]>();
  for (const file of files) {
    const split = splitOf(file);
    if (split) getOrAdd(splits, split, () => []).push(file);
  }
  if (splits.size === 0 && files.length > 0) splits.set('train', files);
  return splits;
}

function declaredSplits(config: z.infer<typeof CARD_CONFIG>, files: string[]): Map<string, string[]> {
  const { data_files: given, data_dir: folder = '' } = config;
  if (given === undefined) return splitsByName(matching('**', folder, files));
  const splits = new Map<string, string[]>();
  const add = (split: string, patterns: string | string[]): void => {
    getOrAdd(splits, split, () => []).push(...matching(patterns, folder, files));
  };
  if (typeof given === 'string') {
    add('train', given);
  } else if (Array.isArray(given)) {
    for (const entry of given) {
      if (typeof entry === 'string') add('train', entry);
      else add(entry.split, entry.path);
    }
  } else {
    for (const [split, patterns] of Object.entries(given)) add(split, patterns);
  }
  return splits;
}

function configsInCard(card: string, dataset: string): z.infer<typeof CARD_CONFIG>[] {
  const header = /^\s*---\s*\n([^]*?)\n---/.exec(card)?.[1];
  if (header === undefined || !/^configs:/m.test(header)) return [];
  try {
    const configs = toList(memberOf(yaml.load(header), 'configs') ?? []);
    // Old cards list bare names, which say nothing of files.
    return configs.filter(isPlainObject).map((config) => CARD_CONFIG.parse(config));
  } catch (error) {
    throw new InputError(
      `The configs in the card of '${dataset}' cannot be read: ${messageOf(error)}. Download the data, and pass it as a file.`,
    );
  }
}

/** Without a card, a folder that names no split names a configuration. */
function configsByFolder(files: string[]): DatasetConfig[] {
  const groups = new Map<string, string[]>();
  for (const file of files) {
    const folders = file.split('/').slice(0, -1);
    const name = folders.find((folder) => folder !== 'data' && !SPLIT_FOLDER.test(folder)) ?? 'default';
    getOrAdd(groups, name, () => []).push(file);
  }
  return [...groups]
    .map(([name, own]) => ({
      name,
      isDefault: ['default', 'plain_text'].includes(name),
      splits: splitsByName(own),
    }))
    .filter(({ splits }) => splits.size > 0);
}

/** A dataset's configurations, from its card's text and the names of its files. */
export function datasetConfigs(dataset: string, card: string, names: readonly string[]): DatasetConfig[] {
  const files = names
    .filter((name) => !NOT_DATA.test(name) && FORMATS.some((format) => format.test(name)))
    .sort();
  const declared = configsInCard(card, dataset);
  if (declared.length === 0 || files.length === 0) return configsByFolder(files);
  return declared.map((config) => ({
    name: config.config_name,
    isDefault: config.default ?? config.config_name === 'default',
    splits: declaredSplits(config, files),
  }));
}
