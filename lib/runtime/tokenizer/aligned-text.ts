const FIRST_ROOM = 256;
/** Room for more characters than this is given back, so that one huge text does not stay in memory. */
const MOST_KEPT_ROOM = 1 << 18;

/** Characters, each with the position in the caller's text of the one that it came from. A stage reuses its own. */
export class AlignedText {
  chars: Int32Array = new Int32Array(FIRST_ROOM);
  origins: Int32Array = new Int32Array(FIRST_ROOM);
  length: number = 0;

  /** Empties it, and makes room for so many characters. */
  reset(room: number = FIRST_ROOM): this {
    this.length = 0;
    const capacity = this.chars.length;
    const isTooLarge = capacity > MOST_KEPT_ROOM && capacity > 4 * room;
    if (capacity < room || isTooLarge) this.resize(room + FIRST_ROOM);
    return this;
  }

  private resize(room: number): void {
    const { chars, origins, length } = this;
    this.chars = new Int32Array(room);
    this.origins = new Int32Array(room);
    this.chars.set(chars.subarray(0, length));
    this.origins.set(origins.subarray(0, length));
  }

  push(char: number, origin: number): void {
    if (this.length === this.chars.length) this.resize(2 * this.length);
    this.chars[this.length] = char;
    this.origins[this.length] = origin;
    this.length++;
  }

  append(other: AlignedText, start: number, end: number): this {
    for (let at = start; at < end; at++) this.push(other.chars[at], other.origins[at]);
    return this;
  }

  /** Becomes these UTF-16 units of a text, the first of which is its character number `first`. */
  read(text: string, start: number, end: number, first: number = 0): this {
    const { chars, origins } = this.reset(end - start);
    let length = 0;
    for (let at = start; at < end; at++) {
      let char = text.charCodeAt(at);
      if (isSurrogate(char)) {
        char = characterAt(text, at);
        if (char > 0xffff) at++;
      }
      chars[length] = char;
      origins[length] = first + length;
      length++;
    }
    this.length = length;
    return this;
  }

  slice(start: number = 0, end: number = this.length): string {
    let text = '';
    for (let at = start; at < end; at++) text += String.fromCodePoint(this.chars[at]);
    return text;
  }
}

const isSurrogate = (unit: number): boolean => (unit & 0x1ff800) === 0xd800;

/** The code point that starts here. Half of a pair becomes U+FFFD, as it would in UTF-8. */
export function characterAt(text: string, at: number): number {
  const char = text.codePointAt(at) ?? 0;
  return isSurrogate(char) ? 0xfffd : char;
}

/** A text's code points. */
export const charactersOf = (text: string): number[] => Array.from(text, (one) => characterAt(one, 0));

/** How many bytes a character has in UTF-8. */
export function utf8Length(char: number): number {
  if (char < 0x800) return char < 0x80 ? 1 : 2;
  return char < 0x10000 ? 3 : 4;
}

const UTF8_LEADS = [0, 0, 0xc0, 0xe0, 0xf0];

/** One of the `length` bytes that a character has in UTF-8. */
export function utf8Byte(char: number, length: number, index: number): number {
  const bits = char >> (6 * (length - 1 - index));
  return index === 0 ? UTF8_LEADS[length] | bits : 0x80 | (bits & 63);
}

/** Changes a text. What it returns is good until it is next called. */
export type Normalizer = (text: AlignedText) => AlignedText;

/** Takes a stretch of a text that is not empty. */
export type WordSink = (text: AlignedText, start: number, end: number) => void;
