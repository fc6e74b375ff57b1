// @ts-check
// Rewrites lib/runtime/tokenizer/unicode-ranges.ts, by asking the native `tokenizers` about every code point.
// Its parts know different versions of Unicode, and models were trained on what it does.
import fs from 'node:fs';
import { createRequire } from 'node:module';

const library = createRequire(import.meta.url)('tokenizers');
const TARGET = new URL('../lib/runtime/tokenizer/unicode-ranges.ts', import.meta.url);

/** @param {object} settings */
const bert = (settings) =>
  library.bertNormalizer({
    cleanText: false,
    handleChineseChars: false,
    stripAccents: false,
    lowercase: false,
    ...settings,
  });
const cleaner = bert({ cleanText: true });
const accentStripper = bert({ stripAccents: true });
const markStripper = library.stripAccentsNormalizer();
const nfd = library.nfdNormalizer();
const nfkd = library.nfkdNormalizer();
const byteLevel = library.byteLevelPreTokenizer(false, true);
const punctuation = library.bertPreTokenizer();
const digits = library.digitsPreTokenizer(true);
const words = library.whitespacePreTokenizer();

/** @type {(splitter: any, around: string, character: string) => number} */
const partsOf = (splitter, around, character) =>
  splitter.preTokenizeString(around + character + around).length;
/** @type {(character: string) => boolean} */
const isWhole = (character) => nfd.normalizeString(character) === character;

const characters = Array.from({ length: 0x110000 }, (_, point) => String.fromCodePoint(point));
const real = characters.filter((character) => character.isWellFormed());
const laterParts = new Set(real.flatMap((character) => [...nfd.normalizeString(character)].slice(1)));

/** @type {Record<string, (character: string) => boolean>} */
const TESTS = {
  control: (character) => cleaner.normalizeString(character) === '',
  whitespace: (character) => partsOf(punctuation, 'a', character) === 2,
  punctuation: (character) => partsOf(punctuation, 'a', character) === 3,
  letter: (character) => partsOf(byteLevel, 'a', character) === 1,
  number: (character) => partsOf(byteLevel, '1', character) === 1,
  numeric: (character) => partsOf(digits, 'a', character) === 3,
  word: (character) => partsOf(words, 'a', character) === 1,
  mark: (character) => markStripper.normalizeString(character) === '',
  nonspacing: (character) => isWhole(character) && accentStripper.normalizeString(character) === '',
  // U+0345 has the highest combining class and U+0334 the lowest, and only a starter keeps them apart.
  nonstarter: (character) =>
    isWhole(character) && !nfd.normalizeString(`\u0345${character}\u0334`).startsWith(`\u0345${character}`),
  decomposable: (character) => nfkd.normalizeString(character) !== character,
  composing: (character) => laterParts.has(character),
};

/** @param {(character: string) => boolean} test */
function gapsOf(test) {
  const gaps = [];
  let last = 0;
  for (const [point, character] of characters.entries()) {
    const isMember = character.isWellFormed() && test(character);
    if (isMember === (gaps.length % 2 === 1)) continue;
    gaps.push((point - last).toString(36));
    last = point;
  }
  return gaps.join(' ');
}

const lines = Object.entries(TESTS).map(([name, test]) => `  ${name}:\n    '${gapsOf(test)}',\n`);
fs.writeFileSync(
  TARGET,
  `// Written by scripts/generate-unicode.js.

/** For each class, the distances in base 36 between the code points at which it starts and stops. */
export const UNICODE_RANGES = {
${lines.join('')}};
`,
);
