// The patterns of tokenizer.json: plain text, or as much of Oniguruma's syntax as means the same in JavaScript's.
import { memberOf, printable } from '../support/errors.js';
import { type AlignedText, characterAt, charactersOf } from './aligned-text.js';
import { boundsOf, classesOf } from './character-classes.js';
import { type Stage, UnsupportedPart } from './description.js';

/** One element of a pattern: a group of words in any case, an escape, a count, or a character. */
const ELEMENT =
  /\(\?i:[^()[\]\\.*+?{^$]*\)|\\[pP]\{\w+\}|\\x\{[\da-f]+\}|\\[^]|\(\?<?.|\{\d+(?:,\d*)?\}|&&|[^]/giu;
/** Escapes that both dialects read alike. */
const SAME_ESCAPE = /^\\([nrtfvu]|[pP]\{[A-Z][a-z]?\})$/;
const PLAIN_GROUPS = ['(?:', '(?=', '(?!', '(?<=', '(?<!'];
/** Unicode folds these two to ASCII letters. */
const FURTHER_CASES: Partial<Record<string, string>> = { s: '\u017f', k: '\u212a' };

const literal = (char: number): string => `\\u{${char.toString(16)}}`;

/** A class's members, as they are written inside brackets. */
function membersOf(name: 'letter' | 'number' | 'whitespace'): string {
  return boundsOf(name)
    .map((bound, at) => (at % 2 === 0 ? `${literal(bound)}-` : literal(bound - 1)))
    .join('');
}

const PINNED_CLASSES: Partial<Record<string, 'letter' | 'number' | 'whitespace'>> = {
  '\\p{L}': 'letter',
  '\\p{N}': 'number',
  '\\s': 'whitespace',
};

function inAnyCase(words: string): string {
  const cases = (letter: string): string =>
    `[${letter}${letter.toUpperCase()}${FURTHER_CASES[letter] ?? ''}]`;
  return `(?:${words.toLowerCase().replace(/[a-z]/g, cases)})`;
}

/** One element in JavaScript's syntax, if it has one. */
function translated(element: string, isInBrackets: boolean): string | undefined {
  const pinned = PINNED_CLASSES[element];
  if (pinned) return isInBrackets ? membersOf(pinned) : `[${membersOf(pinned)}]`;
  if (element === '\\S') return '\\P{White_Space}';
  if (element === '\\d') return '\\p{Nd}';
  if (element.startsWith('\\x{')) return `\\u${element.slice(2)}`;
  if (SAME_ESCAPE.test(element)) return element;
  if (element.startsWith('\\')) return /^\\\w/.test(element) ? undefined : literal(characterAt(element, 1));
  if (isInBrackets) return element === '[' || element === '&&' ? undefined : element;
  if (/^\(\?i:[ -~]*\)$/.test(element)) return inAnyCase(element.slice(4, -1));
  if (element.startsWith('(?')) return PLAIN_GROUPS.includes(element) ? element : undefined;
  // Lines end at a line feed alone, and anchors hold for each.
  return { '.': '[^\\n]', '^': '(?<![^\\n])', $: '(?![^\\n])' }[element] ?? element;
}

function fromOniguruma(pattern: string): RegExp | undefined {
  let source = '';
  let isInBrackets = false;
  for (const element of pattern.match(ELEMENT) ?? []) {
    const own = translated(element, isInBrackets);
    if (own === undefined) return undefined;
    source += own;
    if (element === '[' || element === ']') isInBrackets = element === '[';
  }
  try {
    return new RegExp(source, 'gu');
  } catch {
    return undefined;
  }
}

/** A stage's `pattern`, which is `{ String }` or `{ Regex }`. */
export function patternOf({ type, pattern }: Stage): RegExp {
  const plain = memberOf(pattern, 'String');
  const given = plain ?? memberOf(pattern, 'Regex');
  if (typeof given !== 'string') throw new Error(`its ${type} has no pattern`);
  const expression =
    plain === undefined ? fromOniguruma(given) : new RegExp(charactersOf(given).map(literal).join(''), 'gu');
  // The dialects go on differently after a match of nothing.
  const matchesNothing = expression && [...'a 1.\n'.matchAll(expression)].some(([match]) => match === '');
  if (expression && !matchesNothing) return expression;
  throw new UnsupportedPart(`a ${type} with the pattern ${printable(given.slice(0, 200))}`);
}

/** Finds where matches start and end, in turn, within a stretch of a text. */
export type Finder = (text: AlignedText, start: number, end: number) => number[];

/** Finds a pattern's matches. */
export function patternFinder(pattern: RegExp): Finder {
  return (text, start, end) => {
    let at = start;
    let units = 0;
    const positionOf = (index: number): number => {
      for (; units < index; at++) units += text.chars[at] > 0xffff ? 2 : 1;
      return at;
    };
    const bounds: number[] = [];
    for (const { 0: match, index } of text.slice(start, end).matchAll(pattern)) {
      if (match !== '') bounds.push(positionOf(index), positionOf(index + match.length));
    }
    return bounds;
  };
}

/** Finds each character of a class. */
export function classFinder(bit: number): Finder {
  return ({ chars }, start, end) => {
    const bounds: number[] = [];
    for (let at = start; at < end; at++) if (classesOf(chars[at]) & bit) bounds.push(at, at + 1);
    return bounds;
  };
}
