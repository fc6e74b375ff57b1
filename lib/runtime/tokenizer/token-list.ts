import type { AlignedText } from './aligned-text.js';
import type { Token } from './token.js';

/** The tokens of one text, as a model finds them. */
export class TokenList {
  readonly tokens: Token[] = [];

  constructor(
    private readonly sequence: number,
    private readonly typeId: number,
  ) {}

  /** Adds the token for a stretch of a text. */
  add(id: number, { origins }: AlignedText, start: number, end: number): void {
    const { typeId, sequence } = this;
    this.tokens.push({ id, typeId, sequence, start: origins[start], end: origins[end - 1] + 1 });
  }
}

/** Adds the tokens of one word. */
export type WordModel = (text: AlignedText, start: number, end: number, list: TokenList) => void;

/** The ids of these characters' bytes, if each has a token in `byteIds`. */
export function bytesAsIds(
  text: AlignedText,
  start: number,
  end: number,
  byteIds: number[],
): number[] | undefined {
  const ids = Array.from(new TextEncoder().encode(text.slice(start, end)), (byte) => byteIds[byte]);
  return ids.includes(-1) ? undefined : ids;
}
