// Cuts JSON text into its records without parsing it, so that only one is in memory at a time.
import type { InputError } from '../../common/errors.js';
import { errorAt, MAX_NESTING, MAX_ROW_LENGTH } from './reading.js';

/** A file that is one object must be parsed whole, and JavaScript's strings end near here. */
const MAX_DOCUMENT_LENGTH = 500 * 2 ** 20;

/** One value's text, and the line that it starts on. */
export interface JsonText {
  text: string;
  line: number;
}

const PLAIN_TEXT = /[^"\\\n]*/y;

/** Skips a string's plain characters, which are most of a file. Stops at the piece's last. */
function nextInString(piece: string, from: number): number {
  PLAIN_TEXT.lastIndex = from;
  PLAIN_TEXT.test(piece);
  return Math.min(PLAIN_TEXT.lastIndex, piece.length - 1);
}

/** Finds the values that follow one another at the top of a text, or in its one outer array. */
export class JsonSplitter {
  isArray = false;
  private hasArrayEnded = false;
  private isLines = false;
  private count = 0;
  private line = 1;
  private depth = 0;
  private isInString = false;
  private isEscaped = false;
  /** The value that has begun. */
  private open: JsonText | undefined;

  constructor(private readonly source: string) {}

  private error(problem: string): InputError {
    return errorAt({ source: this.source, unit: 'line', number: this.open?.line ?? this.line }, problem);
  }

  /** Between values. True if this character begins one. */
  private begins(character: string): boolean {
    if (' \n\t,\ufeff\u00a0\x1a'.includes(character)) return false;
    if (this.hasArrayEnded) {
      throw this.error('more follows the end of the array. Each record must be a JSON object.');
    }
    if (character === '[' && this.count === 0 && !this.isArray) this.isArray = true;
    else if (character === ']' && this.isArray) this.hasArrayEnded = true;
    else return true;
    return false;
  }

  /** Inside a value. True if this character is its last. */
  private ends(character: string): boolean {
    if (character === '\n') return this.isLines || this.isInString || this.depth === 0;
    if (this.isInString) {
      this.isInString = this.isEscaped || character !== '"';
      this.isEscaped = !this.isEscaped && character === '\\';
      return !this.isInString && this.depth === 0;
    }
    if (character === '"') this.isInString = true;
    if (character === '{' || character === '[') this.depth++;
    if (this.depth > MAX_NESTING) {
      throw this.error(`lists and objects may nest at most ${MAX_NESTING} deep. Flatten the record.`);
    }
    if (character !== '}' && character !== ']') return false;
    this.depth--;
    return this.depth <= 0;
  }

  /** The values that this piece of text completes. */
  split(piece: string): JsonText[] {
    const values: JsonText[] = [];
    let start = 0;
    for (let at = 0; at < piece.length; at++) {
      if (this.isInString && !this.isEscaped) at = nextInString(piece, at);
      const character = piece[at];
      if (!this.open && this.begins(character)) {
        this.open = { text: '', line: this.line };
        start = at;
      }
      if (this.open && this.ends(character)) {
        values.push({ text: this.open.text + piece.slice(start, at + 1), line: this.open.line });
        if (this.count === 0) this.isLines = !this.isArray && this.open.line === this.line;
        this.count++;
        this.open = undefined;
        this.depth = 0;
        this.isInString = false;
      }
      if (character === '\n') this.line++;
    }
    if (this.open) this.open.text += piece.slice(start);
    const limit = this.count === 0 && !this.isArray ? MAX_DOCUMENT_LENGTH : MAX_ROW_LENGTH;
    if ((this.open?.text.length ?? 0) > limit) {
      throw this.error(
        `this value may have at most ${limit / 2 ** 20} MB. Save smaller records, as JSON Lines.`,
      );
    }
    return values;
  }

  /** What is left at the end of the text. */
  finish(): JsonText[] {
    if (this.isArray && !this.hasArrayEnded) {
      throw this.error('the file is not valid JSON: it ends inside its array. Download or save it again.');
    }
    return this.open ? [this.open] : [];
  }
}
