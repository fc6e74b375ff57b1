// NFD, NFC, NFKD and NFKC (Unicode's annex 15), with each character's origin. The facts are JavaScript's own.
import { range } from '../support/numbers.js';
import { getOrAdd } from '../support/objects.js';
import { AlignedText, charactersOf, type Normalizer } from './aligned-text.js';
import { CLASSES, classesOf, isNonstarter } from './character-classes.js';
import { CharacterMap } from './character-map.js';
import { Edits } from './edits.js';

/** No form changes a character below this. */
const FIRST_CHANGED = 0xa0;

const pairKey = (first: number, second: number): number => first * 0x110000 + second;

const orders = new Map<number, boolean>();
const composites = new Map<number, number>();
/** Texts choose the pairs, so what is remembered of them is bounded. */
const MOST_PAIRS = 1 << 16;

function remembered<Value>(memory: Map<number, Value>, key: number, find: () => Value): Value {
  if (memory.size > MOST_PAIRS) memory.clear();
  return getOrAdd(memory, key, find);
}

/** For two nonstarters: true if the first has the higher combining class. */
function isHigher(first: number, second: number): boolean {
  return remembered(orders, pairKey(first, second), () => {
    const pair = String.fromCodePoint(first, second);
    return pair.normalize('NFD') !== pair;
  });
}

/** The one character that two make, or -1. */
function compositeOf(first: number, second: number): number {
  if (!(classesOf(second) & CLASSES.composing)) return -1;
  return remembered(composites, pairKey(first, second), () => {
    const [composite, ...rest] = charactersOf(String.fromCodePoint(first, second).normalize('NFC'));
    const isKnown = [first, composite].every((char) => !isNewer(char));
    return rest.length === 0 && isKnown ? composite : -1;
  });
}

/** True for a character that JavaScript decomposes, but that is newer than the tokenizers' tables. */
function isNewer(char: number): boolean {
  const text = String.fromCodePoint(char);
  return !(classesOf(char) & CLASSES.decomposable) && text.normalize('NFD') !== text;
}

/** Sorts each run of nonstarters by combining class. */
function reorder({ chars, counts }: Edits): void {
  for (let start = 0; start < chars.length; start++) {
    let end = start;
    while (end < chars.length && isNonstarter(chars[end])) end++;
    if (end - start > 1) {
      const run = range(end - start).map((at) => ({ char: chars[start + at], count: counts[start + at] }));
      run.sort((a, b) => Number(isHigher(a.char, b.char)) - Number(isHigher(b.char, a.char)));
      for (const [at, { char, count }] of run.entries()) {
        chars[start + at] = char;
        counts[start + at] = count;
      }
    }
    start = end;
  }
}

function composed({ chars, counts }: Edits): Edits {
  const result = new Edits();
  let starter = -1;
  for (const [at, char] of chars.entries()) {
    const last = result.chars.length - 1;
    const isUnblocked =
      starter >= 0 && (starter === last || (isNonstarter(char) && isHigher(char, result.chars[last])));
    const composite = isUnblocked ? compositeOf(result.chars[starter], char) : -1;
    if (composite >= 0) {
      result.chars[starter] = composite;
      result.counts[starter] += counts[at];
      continue;
    }
    if (!isNonstarter(char)) starter = last + 1;
    result.add(char, counts[at]);
  }
  return result;
}

function isPlain({ chars, length }: AlignedText): boolean {
  for (let at = 0; at < length; at++) if (chars[at] >= FIRST_CHANGED) return false;
  return true;
}

/** The normalizer for one of the four forms. */
export function unicodeForm(form: 'NFD' | 'NFC' | 'NFKD' | 'NFKC'): Normalizer {
  const decomposing = form.includes('K') ? 'NFKD' : 'NFD';
  const parts = new CharacterMap((char) =>
    classesOf(char) & CLASSES.decomposable
      ? charactersOf(String.fromCodePoint(char).normalize(decomposing))
      : [char],
  );
  const result = new AlignedText();
  return (text) => {
    if (isPlain(text)) return text;
    const edits = new Edits();
    for (let at = 0; at < text.length; at++) edits.replace(1, parts.listFor(parts.single(text.chars[at])));
    reorder(edits);
    return (form.endsWith('C') ? composed(edits) : edits).apply(text, result);
  };
}
