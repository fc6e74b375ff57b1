// Hugging Face's Rust tokenizers, for a tokenizer with a part that the runtime's has no code for.
import { createRequire } from 'node:module';
import type * as Tokenizers from 'tokenizers';
import { InputError, messageOf } from '../common/errors.js';
import type { Config } from '../runtime/format/config.js';
import { traitsIn } from '../runtime/tokenizer/folder/prepare.js';
import type { TokenizerSettings } from '../runtime/tokenizer/folder/settings.js';
import {
  checkTexts,
  type EncodeOptions,
  type TextTokenizer,
  type Token,
} from '../runtime/tokenizer/token.js';
import { noRoomIn, sharesOfRoom } from '../runtime/tokenizer/truncation.js';

/** With long runs of spaces counted. The library would tokenize all of a huge text, and then cut it. */
const MOST_CHARACTERS_A_TOKEN = 256;

function truncate(tokens: Token[], maxLength: number, keepsEnd: boolean): Token[] {
  if (tokens.length <= maxLength) return tokens;
  const first = tokens.filter((token) => token.sequence === 0).length;
  const second = tokens.filter((token) => token.sequence === 1).length;
  const room = maxLength - (tokens.length - first - second);
  if (room < 1) throw noRoomIn(maxLength);
  const left = sharesOfRoom(first, second, room);
  const fits = ({ sequence }: Token): boolean => sequence === null || left[sequence]-- > 0;
  return keepsEnd ? tokens.toReversed().filter(fits).reverse() : tokens.filter(fits);
}

/** The library's tokenizer for a definition. */
export class NativeTokenizer implements TextTokenizer {
  readonly padId: number;
  readonly maskId: number | undefined;
  readonly unknownId: number | undefined;
  readonly marksSpaces: boolean;
  readonly subwordPrefix: string | undefined;
  private readonly truncatesLeft: boolean;
  private readonly native: Tokenizers.Tokenizer;

  constructor(definition: Config, settings: TokenizerSettings) {
    const library = createRequire(import.meta.url)('tokenizers') as typeof Tokenizers;
    try {
      this.native = library.Tokenizer.fromString(JSON.stringify(definition));
    } catch (error) {
      throw new InputError(`Cannot read the tokenizer in ${settings.location}: ${messageOf(error)}`);
    }
    this.native.disablePadding();
    this.native.disableTruncation();
    const { traits, truncatesLeft } = traitsIn(
      definition,
      settings,
      (token) => this.native.tokenToId(token) ?? undefined,
    );
    this.padId = traits.padId;
    this.maskId = traits.maskId;
    this.unknownId = traits.unknownId;
    this.marksSpaces = traits.marksSpaces;
    this.subwordPrefix = traits.subwordPrefix;
    this.truncatesLeft = truncatesLeft;
  }

  get vocabSize(): number {
    return this.native.getVocabSize(true);
  }

  idToToken(id: number): string | undefined {
    return this.native.idToToken(id) ?? undefined;
  }

  async encode(
    text: string,
    { pair, maxLength = Infinity, prepare, keepsEnd = this.truncatesLeft }: EncodeOptions = {},
  ): Promise<Token[]> {
    checkTexts(text, pair);
    // Offsets count from a text's start, so one whose end is kept is read whole.
    const most = keepsEnd ? Infinity : MOST_CHARACTERS_A_TOKEN * maxLength;
    const start = text.slice(0, most);
    const tokens = await this.encodeWhole(prepare?.(start) ?? start, pair?.slice(0, most));
    return truncate(tokens, maxLength, keepsEnd);
  }

  private async encodeWhole(text: string, pair: string | undefined): Promise<Token[]> {
    const encoding = await this.native.encode(text, pair);
    const typeIds = encoding.getTypeIds();
    const offsets = encoding.getOffsets();
    const sequences = encoding.getSequenceIds();
    const special = encoding.getSpecialTokensMask();
    return encoding
      .getIds()
      .map((id, at) => ({
        id,
        typeId: typeIds[at],
        sequence: special[at] ? null : (sequences[at] ?? 0),
        start: offsets[at][0],
        end: offsets[at][1],
      }));
  }

  decode(ids: readonly number[]): Promise<string> {
    return this.native.decode([...ids], true);
  }
}
