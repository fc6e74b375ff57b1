// What splits a normalized text into words. Each stage hands its words to the next.
import type { TokenizerPart } from '../format/operators.js';
import { asText, type Json } from '../support/objects.js';
import { AlignedText, characterAt, type WordSink } from './aligned-text.js';
import { byteLevel } from './byte-level.js';
import { CLASSES, classesOf } from './character-classes.js';
import { makerOf, type Stage, textSetting } from './description.js';
import { classFinder, type Finder, patternFinder, patternOf } from './patterns.js';

const SPACE = 32;
const { whitespace: WHITESPACE, punctuation: PUNCTUATION, word: WORD } = CLASSES;

/** Runs of characters that are alike in `classes`. Whitespace is dropped, and those of `alone` stand by themselves. */
function byRuns(classes: number, alone: number, next: WordSink): WordSink {
  const mask = classes | alone | WHITESPACE;
  return (text, start, end) => {
    const { chars } = text;
    for (let at = start; at < end;) {
      const first = at++;
      const kind = classesOf(chars[first]) & mask;
      if (kind & WHITESPACE) continue;
      if (!(kind & alone)) while (at < end && (classesOf(chars[at]) & mask) === kind) at++;
      next(text, first, at);
    }
  };
}

/** For each behaviour, whether two neighbouring pieces join, given which of them are delimiters. */
const JOINS: Record<string, (first: boolean, second: boolean) => boolean> = {
  Removed: () => false,
  Isolated: () => false,
  Contiguous: (first, second) => first === second,
  MergedWithPrevious: (first, second) => !first && second,
  MergedWithNext: (first, second) => first && !second,
};

function byDelimiters(find: Finder, behavior: Json, inverts: boolean, next: WordSink): WordSink {
  const joins = makerOf(JOINS, { type: asText(behavior) }, 'behaviour of a split');
  const removes = behavior === 'Removed';
  return (text, start, end) => {
    const bounds = [start, ...find(text, start, end), end];
    let wordStart = start;
    let wasDelimiter = false;
    const endWord = (at: number): void => {
      if (at > wordStart && !(removes && wasDelimiter)) next(text, wordStart, at);
      wordStart = at;
    };
    for (let piece = 0; piece + 1 < bounds.length; piece++) {
      if (bounds[piece] === bounds[piece + 1]) continue;
      const isDelimiter = (piece % 2 === 1) !== inverts;
      if (!joins(wasDelimiter, isDelimiter)) endWord(bounds[piece]);
      wasDelimiter = isDelimiter;
    }
    endWord(end);
  };
}

/** SentencePiece's: a mark in the place of each space, and before the first word. */
function metaspace(stage: Stage, next: WordSink): WordSink {
  const { prepend_scheme: scheme = 'always', split: splits = true } = stage;
  const mark = characterAt(textSetting(stage, 'replacement'), 0);
  if (stage.add_prefix_space === false && scheme !== 'never') {
    throw new Error("its Metaspace's add_prefix_space and prepend_scheme disagree");
  }
  const word = new AlignedText();
  return ({ chars, origins }, start, end) => {
    const wantsMark = scheme === 'always' || (scheme === 'first' && origins[start] === 0);
    word.reset();
    if (wantsMark && chars[start] !== SPACE && chars[start] !== mark) word.push(mark, origins[start]);
    for (let at = start; at < end; at++) {
      const char = chars[at] === SPACE ? mark : chars[at];
      if (char === mark && splits && word.length > 0) {
        next(word, 0, word.length);
        word.reset();
      }
      word.push(char, origins[at]);
    }
    next(word, 0, word.length);
  };
}

const PRE_TOKENIZERS: Record<TokenizerPart<'preTokenizers'>, (stage: Stage, next: WordSink) => WordSink> = {
  BertPreTokenizer: (_, next) => byRuns(0, PUNCTUATION, next),
  ByteLevel: byteLevel,
  Digits: ({ individual_digits: isolates }, next) =>
    byDelimiters(classFinder(CLASSES.numeric), isolates ? 'Isolated' : 'Contiguous', false, next),
  Metaspace: metaspace,
  Punctuation: ({ behavior = 'Isolated' }, next) =>
    byDelimiters(classFinder(PUNCTUATION), behavior, false, next),
  Split: (stage, next) =>
    byDelimiters(patternFinder(patternOf(stage)), stage.behavior, stage.invert === true, next),
  Whitespace: (_, next) => byRuns(WORD, 0, next),
  WhitespaceSplit: (_, next) => byRuns(0, 0, next),
};

/** All of a tokenizer's pre-tokenizers as one, whose words go to `last`. */
export function preTokenizerOf(stages: Stage[], last: WordSink): WordSink {
  return stages.reduceRight(
    (next, stage) => makerOf(PRE_TOKENIZERS, stage, 'pre-tokenizer')(stage, next),
    last,
  );
}
