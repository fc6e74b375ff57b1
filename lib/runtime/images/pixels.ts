// An image's pixels, and a job of resizing them, as hosts and engines take them.
import type { Size } from './geometry.js';

/** Bytes, as `[row][column][channel]`. */
export interface Pixels extends Size {
  bytes: Uint8Array | Uint8ClampedArray;
  channels: number;
}

/** Along one axis. Result `at` weighs `counts[at]` sources from `firsts[at]` on. Each has equally much room in `weights`. */
export interface Taps {
  firsts: Int32Array;
  counts: Int32Array;
  weights: Float32Array;
}

/** From an image to `values`, which are `[channel][row][column]`. A value is `byte * factor + offset`, by channel. */
export interface Resampling {
  image: Pixels;
  columns: Taps;
  rows: Taps;
  factors: Float32Array;
  offsets: Float32Array;
  values: Float32Array;
}
