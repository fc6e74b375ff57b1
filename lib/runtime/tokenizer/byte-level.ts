// GPT-2's way to split words, and to spell their bytes as characters that print.
import { range } from '../support/numbers.js';
import { AlignedText, charactersOf, utf8Byte, utf8Length, type WordSink } from './aligned-text.js';
import { CLASSES, classesOf } from './character-classes.js';
import type { Stage } from './description.js';

const SPACE = 32;
const APOSTROPHE = 39;
const CONTRACTIONS = ['s', 't', 're', 've', 'm', 'll', 'd'].map(charactersOf);
const KINDS = CLASSES.letter | CLASSES.number | CLASSES.whitespace;

const prints = (byte: number): boolean => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
const UNPRINTED = range(256).filter((byte) => !prints(byte));

/** By byte. One that does not print is spelt by a character from U+0100 on. */
export const BYTE_CHARACTERS: readonly number[] = range(256).map((byte) =>
  prints(byte) ? byte : 256 + UNPRINTED.indexOf(byte),
);

/**
 * The end of the word that starts here: an English contraction; or a run of letters, of numbers or of other marks,
 * with one space before it; or whitespace, less its last character if a word follows.
 */
function wordEnd(chars: Int32Array, start: number, end: number): number {
  if (chars[start] === APOSTROPHE) {
    const contraction = CONTRACTIONS.find(
      (letters) =>
        start + letters.length < end && letters.every((letter, at) => chars[start + 1 + at] === letter),
    );
    if (contraction) return start + 1 + contraction.length;
  }
  let at = chars[start] === SPACE && start + 1 < end ? start + 1 : start;
  const kind = classesOf(chars[at]) & KINDS;
  while (at < end && (classesOf(chars[at]) & KINDS) === kind) at++;
  return kind === CLASSES.whitespace && at < end && at > start + 1 ? at - 1 : at;
}

/** The pre-tokenizer. */
export function byteLevel(stage: Stage, next: WordSink): WordSink {
  const { add_prefix_space: addsSpace, use_regex: splits = true } = stage;
  const spaced = new AlignedText();
  const bytes = new AlignedText();

  const spell: WordSink = ({ chars, origins }, start, end) => {
    const { chars: spelt, origins: sources } = bytes.reset(4 * (end - start));
    let count = 0;
    for (let at = start; at < end; at++) {
      const length = utf8Length(chars[at]);
      for (let index = 0; index < length; index++) {
        spelt[count] = BYTE_CHARACTERS[length === 1 ? chars[at] : utf8Byte(chars[at], length, index)];
        sources[count] = origins[at];
        count++;
      }
    }
    bytes.length = count;
    next(bytes, 0, bytes.length);
  };
  const split: WordSink = (text, start, end) => {
    for (let at = start; at < end;) {
      const after = splits ? wordEnd(text.chars, at, end) : end;
      spell(text, at, after);
      at = after;
    }
  };
  return (text, start, end) => {
    if (!addsSpace || text.chars[start] === SPACE) return split(text, start, end);
    spaced.reset().push(SPACE, text.origins[start]);
    spaced.append(text, start, end);
    split(spaced, 0, spaced.length);
  };
}
