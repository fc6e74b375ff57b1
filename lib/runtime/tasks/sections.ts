// A very long text is worked on in sections, so that time and memory grow no faster than it does.
import { range } from '../support/numbers.js';

/** In characters. A margin gives the words at a section's ends their context. */
const SECTION = { length: 8000, margin: 600 };
/** How far back a cut looks for a space. */
const CUT_REACH = 200;

/** The text from `start` to `end` is read, to answer for that from `ownStart` to `ownEnd`. */
export interface Section {
  start: number;
  ownStart: number;
  ownEnd: number;
  end: number;
}

/** Just before a space, if one is near, and never inside a character. */
function cutNear(text: string, at: number): number {
  if (at <= 0 || at >= text.length) return Math.max(0, Math.min(text.length, at));
  const space = text.slice(at - CUT_REACH, at).search(/(?<=\S)\s+\S*$/);
  if (space >= 0) return at - CUT_REACH + space;
  return /[\udc00-\udfff]/.test(text[at]) ? at - 1 : at;
}

/** Those of a list or a text. `cutAt` moves a cut to where it may be, which is within the whole. */
export function sectionsOfLength(
  total: number,
  { length, margin }: typeof SECTION,
  cutAt: (at: number) => number = (at) => Math.max(0, Math.min(total, at)),
): Section[] {
  return range(Math.max(1, Math.ceil(total / length))).map((index) => ({
    start: cutAt(index * length - margin),
    ownStart: cutAt(index * length),
    ownEnd: cutAt((index + 1) * length),
    end: cutAt((index + 1) * length + margin),
  }));
}

/** One for a text of a few pages. A model that reads many tokens at once gets longer ones. */
export function sectionsOf(text: string, maxLength: number): Section[] {
  const length = Math.max(SECTION.length, 16 * maxLength);
  return sectionsOfLength(text.length, { ...SECTION, length }, (at) => cutNear(text, at));
}

/** Gives the function from an offset in code points, as tokenizers count, to one in UTF-16 units. */
export function utf16OffsetsOf(text: string): (codePoints: number) => number {
  if (!/[\ud800-\udfff]/.test(text)) return (codePoints) => codePoints;
  const offsets = [0];
  for (const character of text) offsets.push(offsets[offsets.length - 1] + character.length);
  return (codePoints) => offsets.at(codePoints) ?? text.length;
}
