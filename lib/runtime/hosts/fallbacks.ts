import type { Config } from '../format/config.js';
import type { TokenizerSettings } from '../tokenizer/folder/settings.js';
import type { TextTokenizer } from '../tokenizer/token.js';

/** What the main package can do and the runtime's own cannot. The main package fills it in. */
export const fallbacks: {
  /** The engine's file for the package's sources, built if need be. */
  engineFile?: () => Promise<string>;
  /** For an earlier export whose tokenizer has a part that the runtime's lacks. */
  tokenizer?: (definition: Config, settings: TokenizerSettings) => Promise<TextTokenizer>;
} = {};
