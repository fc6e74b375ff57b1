// Chooses an encoder for the language of some texts.
import { sum } from '../common/numbers.js';

const ENCODERS = {
  english: 'sentence-transformers/all-MiniLM-L6-v2',
  other: 'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2',
};
/** Common in English, and no words of other widely written languages. */
const ENGLISH_WORDS = new Set(
  `the and you your that this with have what how why when where which who can could would should does did not it its are were
  been my they their there from about but just for of to is be at we our if any some out up get need please`.split(
    /\s+/,
  ),
);
const LONG_ENOUGH = 7;
/** Of such texts, English has those words in nearly all. Of its letters, next to none are beyond ASCII. */
const ENGLISH = { leastWithWords: 0.75, mostOtherLetters: 0.01 };
const MOST_TEXTS = 3000;

function isEnglish(all: readonly string[]): boolean {
  const texts = all.filter((_, at) => at % Math.ceil(all.length / MOST_TEXTS) === 0);
  const count = (pattern: RegExp): number => sum(texts.map((text) => text.match(pattern)?.length ?? 0));
  if (count(/[a-zA-Z]/g) < (1 - ENGLISH.mostOtherLetters) * count(/\p{L}/gu)) return false;
  const long = texts
    .map((text) => text.toLowerCase().match(/\p{L}+/gu) ?? [])
    .filter(({ length }) => length >= LONG_ENOUGH);
  // Dutch and German share a few of them, and Slavic languages 'to', but seldom so many.
  const english = long.filter((words) => words.some((word) => ENGLISH_WORDS.has(word)));
  return english.length >= ENGLISH.leastWithWords * long.length;
}

/** The encoder's name, and why. */
export function encoderFor(texts: readonly string[]): { encoder: string; reason: string } {
  return isEnglish(texts)
    ? { encoder: ENCODERS.english, reason: 'the texts look English' }
    : { encoder: ENCODERS.other, reason: 'not all texts look English' };
}
