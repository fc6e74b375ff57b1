import { describeValue, InputError } from './errors.js';

/** Rounds half to even, as Python and libtorch do. */
export function roundHalfEven(x: number): number {
  return Math.abs(x % 1) === 0.5 ? 2 * Math.round(x / 2) : Math.round(x);
}

/** The sum; 0 for no values. */
export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

/** The product; 1 for no values. */
export function product(values: readonly number[]): number {
  return values.reduce((total, value) => total * value, 1);
}

/** `[0, 1, ..., length - 1]`. */
export function range(length: number): number[] {
  const indices: number[] = [];
  for (let index = 0; index + 1 <= length; index++) indices.push(index);
  return indices;
}

/** Returns the value, or refuses it by its name. */
export function checkPositiveInteger(name: string, value: number): number {
  if (Number.isSafeInteger(value) && value > 0) return value;
  throw new InputError(`${name} must be a whole number above 0, but got ${describeValue(value)}.`);
}

/** The position of the largest value; the first of equals. */
export function argmax(values: ArrayLike<number>): number {
  let best = 0;
  for (let index = 1; index < values.length; index++) if (values[index] > values[best]) best = index;
  return best;
}

/** `exp(x) / sum(exp(x))`. */
export function probabilitiesOf(logits: Float32Array): number[] {
  const top = logits[argmax(logits)];
  const powers: number[] = [];
  let total = 0;
  for (let at = 0; at < logits.length; at++) {
    powers.push(Math.exp(logits[at] - top));
    total += powers[at];
  }
  for (let at = 0; at < powers.length; at++) powers[at] /= total;
  return powers;
}
