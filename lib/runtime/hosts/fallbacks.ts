import type { Config } from '../format/config.js';
import type { TokenizerSettings } from '../tokenizer/folder/settings.js';
import type { TextTokenizer } from '../tokenizer/token.js';
import type { NodeBinaries } from './node-binaries.js';

/** What the main package can do and the runtime's own cannot. The main package fills it in. */
export const fallbacks: {
  /** The engines for the package's sources, built if need be. */
  binaries?: () => Promise<NodeBinaries>;
  /** For an earlier export whose tokenizer has a part that the runtime's lacks. */
  tokenizer?: (definition: Config, settings: TokenizerSettings) => Promise<TextTokenizer>;
} = {};
