// What an embedder does besides running its encoder, as its config.json carries it.
import type { Config } from '../format/config.js';
import type { Pooling } from '../format/steps.js';
import { checkText, describeValue, InputError, memberOf } from '../support/errors.js';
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
  /** Set if it was trained with a prompt before every query, and only its card says so. */
  expectsPrompt?: boolean;
  /** Set if it has learnt only queries, and its vectors are to search another model's. */
  onlyFor?: 'queries';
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

/** The text that a call's options put before each input. */
export function promptFor(
  settings: SentenceSettings,
  options: { promptName?: string; prompt?: string },
): string {
  const { promptName, prompt = promptNamed(settings, promptName) } = options;
  if (prompt !== '') checkText('The prompt', prompt);
  return prompt;
}

/** No query is this long. */
const MOST_QUERY_CHARACTERS = 600;

/** What its user should hear of a call that the model was not made for. */
export function misuseOf(
  { expectsPrompt, defaultPrompt, onlyFor }: SentenceSettings,
  { promptName, prompt }: { promptName?: string; prompt?: string },
  inputs: readonly unknown[],
): string | undefined {
  const isPassage = (input: unknown): boolean =>
    typeof input === 'string' && input.length > MOST_QUERY_CHARACTERS;
  if (onlyFor === 'queries' && (promptName === 'document' || inputs.some(isPassage))) {
    return 'This model is for queries alone, but was given a passage. Embed passages with the model that it was made from.';
  }
  if (!expectsPrompt || (promptName ?? prompt ?? defaultPrompt) !== null) return undefined;
  return "This model was trained with a prefix before its texts. Give the prompt name 'query' or 'document'.";
}

/** Returns the function that encodes a text after this prompt, as the model expects. */
export async function sentenceEncoder(
  tokenizer: Pick<TextTokenizer, 'encode'>,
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
