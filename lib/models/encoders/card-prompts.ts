// The prefixes of embedders whose files do not have them, and whose cards say that they must be used.
import { memberOf } from '../../common/errors.js';
import type { Config } from '../../runtime/format/config.js';
import { SENTENCE_KEY, type SentenceSettings } from '../../runtime/tasks/sentence-settings.js';

type Prompts = SentenceSettings['prompts'];

/** By the last part of a model's name. */
const PROMPTS: [RegExp, Prompts][] = [
  [
    /^(multilingual-)?e5-(small|base|large)(-v2|-unsupervised)?$/i,
    { query: 'query: ', document: 'passage: ' },
  ],
  [
    /^bge-(small|base|large)-en(-v1\.5)?$/i,
    { query: 'Represent this sentence for searching relevant passages: ' },
  ],
  [/^nomic-embed-text-v1(\.5)?$/i, { query: 'search_query: ', document: 'search_document: ' }],
];

/** A hub name's or a folder's own part; or the model's, in a path of the hub's cache. */
function lastPartOf(name: string): string {
  const cached = /models--[^/]*--([^/]+)\/snapshots\//.exec(name)?.[1];
  return cached ?? name.split(/[/\\]/).findLast(Boolean) ?? '';
}

/** For a model with no prompts in its files. One that was made of such a model here has them in its config. */
export function cardPromptsOf(
  location: string,
  config: Config,
): Pick<SentenceSettings, 'prompts' | 'expectsPrompt'> | undefined {
  const earlier = config[SENTENCE_KEY] as Partial<SentenceSettings> | undefined;
  if (earlier?.expectsPrompt && earlier.prompts) return { prompts: earlier.prompts, expectsPrompt: true };
  const origin = memberOf(config, '_name_or_path');
  const names = [location, typeof origin === 'string' ? origin : ''].map(lastPartOf);
  const known = PROMPTS.find(([pattern]) => names.some((name) => pattern.test(name)));
  return known && { prompts: known[1], expectsPrompt: true };
}
