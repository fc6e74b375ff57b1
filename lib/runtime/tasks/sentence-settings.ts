// What an embedder does besides running its encoder, as its config.json carries it.
import type { Config } from '../format/config.js';
import type { Pooling } from '../format/steps.js';
import { describeValue, InputError, memberOf } from '../support/errors.js';
import { suggest } from '../support/spelling.js';
import { PROMPT_MARK, type TextTokenizer, type Token } from '../tokenizer/token.js';

/** The key of config.json. */
export const SENTENCE_KEY = 'sentence_embedding';

/** A module after the pooling. `path` is its folder. */
export type SentenceStage =
  | { type: 'normalize' }
  | { type: 'layer_norm'; path: string; width: number }
  | {
      type: 'dense';
      path: string;
      inputs: number;
      outputs: number;
      bias: boolean;
      activation: 'tanh' | 'relu' | 'gelu' | 'silu' | null;
    };

/** The ways in which a model's vectors are meant to be compared. */
export const SIMILARITIES = ['cosine', 'dot', 'euclidean', 'manhattan'] as const;

/** One of `SIMILARITIES`. */
export type Similarity = (typeof SIMILARITIES)[number];

/** Read from a sentence-transformers folder. */
export type SentenceSettings = {
  poolings: Pooling[];
  /** False if pooling leaves a prompt's tokens out. */
  includesPrompt: boolean;
  stages: SentenceStage[];
  /** What goes before a text, by name. */
  prompts: Record<string, string>;
  defaultPrompt: string | null;
  truncateDim: number | null;
  lowercases: boolean;
  /** The cosine, unless it is stated. */
  similarity?: Similarity;
};

/** Those of a bare encoder. */
export const PLAIN_SENTENCES: SentenceSettings = {
  poolings: ['mean'],
  includesPrompt: true,
  stages: [],
  prompts: {},
  defaultPrompt: null,
  truncateDim: null,
  lowercases: false,
};

/** A model's settings. */
export function sentenceSettingsIn(config: Readonly<Config>): SentenceSettings {
  return { ...PLAIN_SENTENCES, ...(config[SENTENCE_KEY] as Partial<SentenceSettings> | undefined) };
}

/** The names that folders give the prompt for documents. */
const DOCUMENT_PROMPTS = ['document', 'passage', 'corpus'];

/** The prompt of this name, or the default one. A model with none for queries or documents takes them bare. */
export function promptNamed(
  { prompts, defaultPrompt }: SentenceSettings,
  name: string | null = defaultPrompt,
): string {
  if (name === null) return '';
  const found = (name === 'document' ? DOCUMENT_PROMPTS : [name])
    .map((key) => memberOf(prompts, key))
    .filter((prompt) => typeof prompt === 'string');
  if (found.length > 0 || name === 'query' || name === 'document') return found.find(Boolean) ?? '';
  const names = [...new Set(['query', 'document', ...Object.keys(prompts)])];
  throw new InputError(`The model has no prompt ${describeValue(name)}.${suggest(String(name), names)}`);
}

/** Returns the function that encodes a text after this prompt, as the model expects. */
export async function sentenceEncoder(
  tokenizer: TextTokenizer,
  { includesPrompt, lowercases }: SentenceSettings,
  prompt: string,
  maxLength: number,
): Promise<(text: string) => Token[] | Promise<Token[]>> {
  const prepare = (text: string): string => (lowercases ? (prompt + text).toLowerCase() : prompt + text);
  const encode = (text: string): Token[] | Promise<Token[]> => tokenizer.encode(text, { maxLength, prepare });
  if (includesPrompt || prompt === '') return encode;
  const alone = await encode('');
  const count = alone.length - Number(alone.at(-1)?.sequence === null);
  return async (text) => {
    const tokens = await encode(text);
    // One token is always left to pool.
    const unpooled = Math.min(count, tokens.length - 1);
    return tokens.map((token, at) => (at < unpooled ? { ...token, sequence: PROMPT_MARK } : token));
  };
}
