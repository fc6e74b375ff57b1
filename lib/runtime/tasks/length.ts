// Texts that are longer than a model reads: noticing them, and splitting them.
import { InputError, printable } from '../support/errors.js';
import type { EncodeOptions, TextTokenizer, Token } from '../tokenizer/token.js';
import { utf16OffsetsOf } from './sections.js';
import type { Runner } from './task.js';

/** What to do with a text that is too long. */
export const TOO_LONG = ['cut', 'refuse', 'split'] as const;

/** A token seldom has more characters, so a window of so many for each holds a whole piece. */
const CHARACTERS_A_TOKEN = 8;

/** A part of a text: `text.slice(start, end)`. */
export interface Span {
  start: number;
  end: number;
}

const QUOTED_CHARACTERS = 40;

/** The start of a refusal. */
export const describeCut = (text: string, kept: number): string =>
  `The model reads only ${kept} tokens, and the input that starts with '${printable(text.slice(0, QUOTED_CHARACTERS))}' has more.`;

/** The runner's way to encode, which also tells it of each input that is cut. */
export function encoderOf(runner: Runner): Pick<TextTokenizer, 'encode'> {
  const { tokenizer, onCut } = runner;
  if (!onCut) return tokenizer;
  const checked = async (tokens: Token[], text: string, options: EncodeOptions): Promise<Token[]> => {
    const longer = await tokenizer.encode(text, { ...options, maxLength: tokens.length + 1 });
    if (longer.length > tokens.length) onCut(text, tokens.length);
    return tokens;
  };
  return {
    encode(text, options = {}) {
      const check = (tokens: Token[]): Token[] | Promise<Token[]> =>
        tokens.length === options.maxLength ? checked(tokens, text, options) : tokens;
      const encoded = tokenizer.encode(text, options);
      return encoded instanceof Promise ? encoded.then(check) : check(encoded);
    },
  };
}

/** Where each of a window's first tokens starts, and whether a word starts there. */
async function tokenStarts(
  tokenizer: TextTokenizer,
  window: string,
  most: number,
): Promise<{ at: number; startsWord: boolean }[]> {
  const tokens = (await tokenizer.encode(window)).filter(({ sequence }) => sequence === 0).slice(0, most);
  const toUtf16 = utf16OffsetsOf(window);
  return tokens.map(({ start }) => {
    const at = toUtf16(start);
    return { at, startsWord: /\s/.test(window.slice(Math.max(0, at - 1), at + 1)) };
  });
}

/** Cuts texts into pieces that a model reads whole. They end between words, where the text has any. */
export class Splitter {
  /** `fits` says whether the model reads all of a text, and `room` about how many of its tokens that is. */
  constructor(
    private readonly tokenizer: TextTokenizer,
    private readonly fits: (text: string) => Promise<boolean>,
    private readonly room: number,
    private readonly overlap: number,
  ) {
    if (overlap > room / 2) {
      throw new InputError(
        `overlap is ${overlap}, but can be ${Math.floor(room / 2)} at most: half of a piece.`,
      );
    }
  }

  /** The end of the piece that `rest` starts with, and the start of the next. */
  private async firstPiece(rest: string): Promise<{ end: number; next: number }> {
    const { room, overlap } = this;
    let size = CHARACTERS_A_TOKEN * room;
    let starts = await tokenStarts(this.tokenizer, rest.slice(0, size), room + 2);
    while (starts.length < room + 2 && size < rest.length) {
      size *= 4;
      starts = await tokenStarts(this.tokenizer, rest.slice(0, size), room + 2);
    }
    const wordStartUpTo = (last: number): number => {
      const found = starts.findLastIndex(({ startsWord }, index) => startsWord && index <= last);
      return found > (2 * last) / 3 ? found : last;
    };
    // A piece by itself may have more tokens than it had inside its text.
    let count = wordStartUpTo(Math.min(room, starts.length - 1));
    while (count > 1 && !(await this.fits(rest.slice(0, starts[count].at)))) count = wordStartUpTo(count - 1);
    const end = starts[count]?.at ?? 0;
    if (end === 0) throw new InputError('The model reads too few tokens for this text to be split.');
    return { end, next: starts[wordStartUpTo(Math.max(1, count - overlap))].at || end };
  }

  /** One span for a text that fits, even an empty one. */
  async spansOf(text: string, pause: () => Promise<void> | undefined): Promise<Span[]> {
    const spans: Span[] = [];
    let start = 0;
    while (!(await this.fits(text.slice(start)))) {
      const { end, next } = await this.firstPiece(text.slice(start));
      spans.push({ start, end: start + text.slice(start, start + end).trimEnd().length });
      start += next;
      await pause();
    }
    return [...spans, { start, end: text.length }];
  }
}
