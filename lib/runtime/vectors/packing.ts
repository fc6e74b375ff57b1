// Vectors in a byte or a bit for each value, as sentence-transformers' quantize_embeddings packs them.
import { describeValue, InputError } from '../support/errors.js';

/** What a vector's values can be stored as. */
export const PRECISIONS = ['float32', 'int8', 'uint8', 'binary', 'ubinary'] as const;

/** One of `PRECISIONS`. */
export type Precision = (typeof PRECISIONS)[number];

/** The array that a vector of a precision comes in. */
export type VectorOf<Kind extends Precision> = Kind extends 'float32'
  ? Float32Array
  : Kind extends 'int8' | 'binary'
    ? Int8Array
    : Uint8Array;

/** The lowest and the highest value of each dimension, which become the first and the last level. */
export type Ranges = readonly [lowest: ArrayLike<number>, highest: ArrayLike<number>];

/** The default range, in standard deviations of the values of a vector of length 1. */
const DEVIATIONS = 5;

/** Refuses anything but a precision. `what` starts the message. */
export function checkPrecision(what: string, value: unknown): asserts value is Precision {
  if (PRECISIONS.some((known) => known === value)) return;
  throw new InputError(`${what} must be one of ${PRECISIONS.join(', ')}, but got ${describeValue(value)}.`);
}

/** The same, scaled to a length of 1. */
export function unitVector(vector: Float32Array): Float32Array {
  // Plain loops, since a callback for each value would be a tenth of a server's own work.
  let squares = 0;
  for (let at = 0; at < vector.length; at++) squares += vector[at] ** 2;
  const length = Math.max(1e-12, Math.sqrt(squares));
  const unit = new Float32Array(vector.length);
  for (let at = 0; at < vector.length; at++) unit[at] = vector[at] / length;
  return unit;
}

function checkRanges(ranges: Ranges, width: number): void {
  const fits = (bounds: ArrayLike<number>): boolean =>
    bounds?.length === width && Array.from(bounds).every(Number.isFinite);
  if (Array.isArray(ranges) && ranges.length === 2 && ranges.every(fits)) return;
  throw new InputError(
    `ranges must be [lowest, highest], each with ${width} numbers: one for each dimension.`,
  );
}

/** From 0 to 255. The default range depends on no other vector, so vectors of different calls can be compared. */
function levelsOf(given: Float32Array, ranges: Ranges | undefined): Uint8Array {
  const vector = ranges ? given : unitVector(given);
  const reach = DEVIATIONS / Math.sqrt(vector.length);
  const levels = new Uint8Array(vector.length);
  for (let at = 0; at < vector.length; at++) {
    // Each step is rounded to a float32, as NumPy's are.
    const lowest = Math.fround(ranges ? ranges[0][at] : -reach);
    const highest = Math.fround(ranges ? ranges[1][at] : reach);
    const step = Math.fround(Math.fround(highest - lowest) / 255) || 1;
    const level = Math.floor(Math.fround(Math.fround(vector[at] - lowest) / step));
    levels[at] = Math.min(255, Math.max(0, level));
  }
  return levels;
}

/** A bit for each positive value, the first in a byte's highest. */
function bitsOf(vector: Float32Array): Uint8Array {
  const bits = new Uint8Array(Math.ceil(vector.length / 8));
  for (let at = 0; at < vector.length; at++) if (vector[at] > 0) bits[at >> 3] |= 0x80 >> (at & 7);
  return bits;
}

/** Gives the function that packs a vector. */
export function packerFor(
  precision: Precision,
  ranges?: Ranges,
): (vector: Float32Array) => VectorOf<Precision> {
  checkPrecision('precision', precision);
  const hasLevels = precision === 'int8' || precision === 'uint8';
  if (ranges !== undefined && !hasLevels) {
    throw new InputError(`ranges are for int8 and uint8, but the precision is ${precision}.`);
  }
  if (precision === 'float32') return (vector) => vector;
  let areRangesChecked = false;
  return (vector) => {
    if (ranges !== undefined && !areRangesChecked) checkRanges(ranges, vector.length);
    areRangesChecked = true;
    const bytes = hasLevels ? levelsOf(vector, ranges) : bitsOf(vector);
    return precision.startsWith('u') ? bytes : new Int8Array(bytes.map((byte) => byte ^ 0x80).buffer);
  };
}
