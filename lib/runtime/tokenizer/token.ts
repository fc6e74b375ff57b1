// What every tokenizer gives, whatever runs it.
import { checkText, describeValue } from '../support/errors.js';

/** The `sequence` of a prompt's token that pooling leaves out, and its value in an attention mask. */
export const PROMPT_MARK = 2;

/** One token, with where it came from. */
export interface Token {
  id: number;
  typeId: number;
  /** 0 in the first text, 1 in the second, and null for a special token. */
  sequence: number | null;
  /** Its place in its text, in code points. */
  start: number;
  end: number;
}

/** The options of `Tokenizer.encode`. */
export interface EncodeOptions {
  pair?: string;
  /** Cuts the longer text first. */
  maxLength?: number;
  /** @internal Applied to as much of the first text's start as is read, so that a huge text is never copied. */
  prepare?: (start: string) => string;
  /** @internal Cuts a text's start, and not its end. By default the tokenizer's own settings say which. */
  keepsEnd?: boolean;
}

/** What tasks need to know of a tokenizer. */
export interface TokenizerTraits {
  readonly padId: number;
  readonly maskId?: number | undefined;
  readonly unknownId?: number | undefined;
  /** Byte-level tokenizers take a word's leading space as part of it. */
  readonly marksSpaces: boolean;
  /** What starts a token that continues a word, such as `##`. */
  readonly subwordPrefix?: string | undefined;
}

/** From text to tokens, and back. */
export interface TextTokenizer extends TokenizerTraits {
  readonly vocabSize: number;
  idToToken(id: number): string | undefined;
  encode(text: string, options?: EncodeOptions): Token[] | Promise<Token[]>;
  /** Leaves special tokens out. */
  decode(ids: readonly number[]): string | Promise<string>;
}

/** Refuses what is not text. A null pair is no pair. */
export function checkTexts(text: unknown, pair: unknown): void {
  if (typeof text !== 'string') throw new TypeError(`Expected text, but got ${describeValue(text)}.`);
  if (pair !== undefined && pair !== null) checkText('The second text of a pair', pair);
}
