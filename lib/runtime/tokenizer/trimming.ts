// RoBERTa's offsets, which leave a token's spaces out.
import { charactersOf } from './aligned-text.js';
import { BYTE_CHARACTERS } from './byte-level.js';
import { isWhitespace } from './character-classes.js';
import type { Token } from './token.js';

/** The spaces that a token starts and ends with. */
export interface Margins {
  leading: number;
  trailing: number;
}

/** Those of a token's text. */
export function marginsOf(token: string): Margins {
  const areSpaces = charactersOf(token).map((char) => char === BYTE_CHARACTERS[32] || isWhitespace(char));
  const first = areSpaces.indexOf(false);
  return {
    leading: first < 0 ? areSpaces.length : first,
    trailing: areSpaces.length - 1 - areSpaces.lastIndexOf(false),
  };
}

/** Narrows a token's offsets. `keepsSpace` is for a text's first token, whose one space may have been added. */
export function trim(token: Token, { leading, trailing }: Margins, keepsSpace: boolean): void {
  if (!(keepsSpace && leading === 1)) token.start = Math.min(token.start + leading, token.end);
  if (token.end >= trailing) token.end = Math.max(token.end - trailing, token.start);
}
