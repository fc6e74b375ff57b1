import { AlignedText } from './aligned-text.js';
import { TokenList, type WordModel } from './token-list.js';

const LONGEST_WORD = 32;
const SLOTS = 1 << 16;
/** A word that finds so many slots taken replaces the last. */
const MOST_PROBES = 4;
/** In numbers. When it is used up, all is forgotten, so no text can make the cache grow. */
const ROOM = 1 << 20;
/** A character can be four tokens, of three numbers each. */
const LONGEST_ENTRY = 2 + 13 * LONGEST_WORD;

/** The same model, which remembers the tokens of the words that it has seen. Most words of a text are repeats. */
export function withWordCache(model: WordModel): WordModel {
  /** By a word's hash: where its entry starts, or 0. */
  const slots = new Int32Array(SLOTS);
  /** An entry is a word's length and characters, then its count of tokens, and each one's id, start and end. */
  const entries = new Int32Array(ROOM);
  let used = 1;
  const word = new AlignedText();

  const holds = (entry: number, chars: Int32Array, start: number, length: number): boolean => {
    if (entries[entry] !== length) return false;
    for (let at = 0; at < length; at++) if (entries[entry + 1 + at] !== chars[start + at]) return false;
    return true;
  };

  const add = (chars: Int32Array, start: number, length: number): number => {
    if (used + LONGEST_ENTRY > ROOM) {
      slots.fill(0);
      used = 1;
    }
    const entry = used;
    entries[used++] = length;
    word.reset();
    for (let at = 0; at < length; at++) {
      entries[used++] = chars[start + at];
      word.push(chars[start + at], at);
    }
    const found = new TokenList(0, 0);
    model(word, 0, length, found);
    entries[used++] = found.tokens.length;
    for (const token of found.tokens) {
      entries[used++] = token.id;
      entries[used++] = token.start;
      entries[used++] = token.end;
    }
    return entry;
  };

  return (text, start, end, list) => {
    const length = end - start;
    if (length > LONGEST_WORD) return model(text, start, end, list);
    const { chars } = text;
    let hash = 0;
    for (let at = start; at < end; at++) hash = Math.imul(hash ^ chars[at], 0x9e3779b1);
    let slot = hash >>> 16;
    for (let probe = 1; !holds(slots[slot], chars, start, length); probe++) {
      if (slots[slot] === 0 || probe === MOST_PROBES) slots[slot] = add(chars, start, length);
      else slot = (slot + 1) % SLOTS;
    }
    const first = slots[slot] + 2 + length;
    const last = first + 3 * entries[first - 1];
    for (let at = first; at < last; at += 3) {
      list.add(entries[at], text, start + entries[at + 1], start + entries[at + 2]);
    }
  };
}
