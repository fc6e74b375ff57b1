// Unicode's classes as Hugging Face's tokenizers know them, so that ids do not depend on the JavaScript engine's age.
import { getOrAdd, keysOf } from '../support/objects.js';
import { UNICODE_RANGES } from './unicode-ranges.js';

type ClassName = keyof typeof UNICODE_RANGES;

const NAMES = keysOf(UNICODE_RANGES);
/** Set for every character that has been looked up. */
const IS_KNOWN = 1 << NAMES.length;

/** Each class's bit in what `classesOf` gives. */
export const CLASSES = Object.fromEntries(NAMES.map((name, index) => [name, 1 << index])) as Record<
  ClassName,
  number
>;

const bounds = new Map<ClassName, number[]>();
/** Pages of it that no text reaches take no memory. */
const known = new Uint16Array(0x110000);

/** The code points at which a class starts and stops, in turn. */
export function boundsOf(name: ClassName): number[] {
  return getOrAdd(bounds, name, () => {
    const points = UNICODE_RANGES[name].split(' ').map((gap) => parseInt(gap, 36));
    for (let at = 1; at < points.length; at++) points[at] += points[at - 1];
    return points;
  });
}

function isIn(name: ClassName, char: number): boolean {
  const points = boundsOf(name);
  let low = 0;
  let high = points.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (points[middle] <= char) low = middle + 1;
    else high = middle;
  }
  return low % 2 === 1;
}

function lookUp(char: number): number {
  known[char] = NAMES.reduce((bits, name) => (isIn(name, char) ? bits | CLASSES[name] : bits), IS_KNOWN);
  return known[char];
}

/** The bits of all the classes that a character is in. */
export function classesOf(char: number): number {
  return known[char] || lookUp(char);
}

/** True for Unicode's White_Space. */
export function isWhitespace(char: number): boolean {
  return (classesOf(char) & CLASSES.whitespace) !== 0;
}

/** True for a mark whose combining class is above 0. */
export function isNonstarter(char: number): boolean {
  return (classesOf(char) & CLASSES.nonstarter) !== 0;
}
