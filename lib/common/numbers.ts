import { createHash } from 'node:crypto';
import { describeValue, InputError } from './errors.js';

export {
  argmax,
  checkPositiveInteger,
  probabilitiesOf,
  product,
  range,
  roundHalfEven,
  sum,
} from '../runtime/support/numbers.js';

/** Returns the value if it lies within the bounds, both included; or refuses it by its name. */
export function checkBetween(name: string, value: number, least: number, most: number = Infinity): number {
  if (Number.isFinite(value) && value >= least && value <= most) return value;
  const bounds = most === Infinity ? `of at least ${least}` : `from ${least} to ${most}`;
  throw new InputError(`${name} must be a number ${bounds}, but got ${describeValue(value)}.`);
}

/** A 32-bit seed that follows from these numbers alone. */
export function deriveSeed(...parts: number[]): number {
  return createHash('sha256').update(parts.join()).digest().readUInt32LE();
}

/** Uniform numbers in [0, 1) that follow from the seeds alone. */
export function uniformStream(...seeds: number[]): () => number {
  let count = 0;
  return () => deriveSeed(...seeds, count++) / 2 ** 32;
}

/** Quick uniform numbers in [0, 1) that follow from the seeds: a xorshift generator (Marsaglia, 2003). */
export function quickUniform(...seeds: number[]): () => number {
  let state = Math.floor(uniformStream(...seeds)() * 2 ** 32) || 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}
