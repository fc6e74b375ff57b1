// Tokenizes as little of a text as gives the tokens that are wanted: a part, and a larger one until that is enough.
import { AlignedText, characterAt } from './aligned-text.js';
import { RunSkipper } from './long-runs.js';
import type { Stages } from './stages.js';
import { TokenList } from './token-list.js';
import type { Token } from './token.js';

/** A first guess, which is generous for English. */
const CHARACTERS_A_TOKEN = 6;
const GROWTH = 4;
/** A character this far from a token is taken not to change it, even within one word. */
const FAR = 8192;
/** Beyond this many characters, a part is read without its long runs. */
const LONG = 4 * FAR;

/** Which tokens of a text are wanted. */
export interface Wanted {
  count: number;
  /** The last ones, and not the first. */
  fromEnd: boolean;
  sequence: number;
  typeId: number;
  prepare: (start: string) => string;
}

/** The number of characters in a text's first units. */
function charactersBefore(text: string, end: number): number {
  let count = end;
  if (!/[\ud800-\udbff]/.test(text)) return count;
  for (let at = 0; at < end; at++) count -= Number(characterAt(text, at) > 0xffff);
  return count;
}

/** Gives the tokens of one text, with no special tokens around them. */
export class TextReader {
  private readonly part = new AlignedText();
  /** So many characters of later words show that a word was read to its end, even if they were spelt as bytes. */
  private readonly lookahead: number;
  private skipper: RunSkipper | undefined;

  constructor(private readonly stages: Stages) {
    this.lookahead = 4 * (8 + stages.longestAddedToken);
  }

  /** Reads about `size` characters. Returns true if those are all. */
  private readStart(text: string, size: number, prepare: Wanted['prepare']): boolean {
    if (size > LONG && size < text.length) {
      this.skipper ??= new RunSkipper(this.stages);
      return this.skipper.read(prepare(text), 0, 0, size, this.part);
    }
    const prepared = prepare(size < text.length ? text.slice(0, size) : text);
    this.part.read(prepared, 0, prepared.length);
    return size >= text.length;
  }

  private first(text: string, { count, sequence, typeId, prepare }: Wanted): Token[] {
    for (let size = CHARACTERS_A_TOKEN * count + 2 * this.lookahead; ; size *= GROWTH) {
      const isWhole = this.readStart(text, size, prepare);
      const { tokens, lookahead } = this.stages.run(this.part, new TokenList(sequence, typeId), count);
      const isSettled =
        tokens.length >= count &&
        (lookahead >= this.lookahead || tokens[tokens.length - 1].start - tokens[count - 1].end >= FAR);
      if (!isWhole && !isSettled) continue;
      if (tokens.length > count) tokens.length = count;
      return tokens;
    }
  }

  private last(text: string, { count, sequence, typeId }: Wanted): Token[] {
    for (let size = CHARACTERS_A_TOKEN * count + 2 * FAR; ; size *= GROWTH) {
      const start = Math.max(0, text.length - size);
      const first = start > 0 ? charactersBefore(text, start) : 0;
      if (Math.min(size, text.length) > LONG && count < Infinity) {
        this.skipper ??= new RunSkipper(this.stages);
        this.skipper.read(text, start, first, Infinity, this.part);
      } else {
        this.part.read(text, start, text.length, first);
      }
      const tokens = this.stages.run(this.part, new TokenList(sequence, typeId)).tokens.slice(-count);
      if (start === 0 || (tokens.length === count && tokens[0].start - first >= FAR)) return tokens;
    }
  }

  read(text: string, wanted: Wanted): Token[] {
    if (!wanted.fromEnd) return this.first(text, wanted);
    return this.last(wanted.prepare(text), wanted);
  }
}
