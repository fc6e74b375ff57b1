// Resizing with the results that Pillow has, which most image models were trained and scored on.
import { range } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import type { Pixels, Resampling, Taps } from './pixels.js';

const sinc = (x: number): number => (x === 0 ? 1 : Math.sin(Math.PI * x) / (Math.PI * x));

/** Each filter's weight at a distance below its reach. */
export const FILTERS = {
  bilinear: { reach: 1, weightAt: (d: number): number => 1 - d },
  bicubic: {
    reach: 2,
    weightAt: (d: number): number =>
      d < 1 ? (1.5 * d - 2.5) * d * d + 1 : ((2.5 - 0.5 * d) * d - 4) * d + 2,
  },
  lanczos: { reach: 3, weightAt: (d: number): number => sinc(d) * sinc(d / 3) },
};

/** For `length` positions from `start` on, of a side of `from` that is scaled to `to`. Beyond the image there is black. */
export function tapsOf(
  from: number,
  to: number,
  start: number,
  length: number,
  filter: keyof typeof FILTERS,
): Taps {
  const { reach, weightAt } = FILTERS[filter];
  // Shrinking widens the filter.
  const widening = Math.max(1, from / to);
  const stride = Math.ceil(2 * reach * widening) + 1;
  const taps = {
    firsts: new Int32Array(length),
    counts: new Int32Array(length),
    weights: new Float32Array(length * stride),
  };
  for (let at = Math.max(0, -start); at < Math.min(length, to - start); at++) {
    const centre = ((start + at + 0.5) * from) / to;
    const first = Math.max(0, Math.round(centre - reach * widening));
    const count = Math.min(from, Math.round(centre + reach * widening)) - first;
    let total = 0;
    for (let tap = 0; tap < count; tap++) {
      const distance = Math.abs(first + tap + 0.5 - centre) / widening;
      taps.weights[at * stride + tap] = distance < reach ? weightAt(distance) : 0;
      total += taps.weights[at * stride + tap];
    }
    for (let tap = 0; tap < count; tap++) taps.weights[at * stride + tap] /= total;
    taps.firsts[at] = first;
    taps.counts[at] = count;
  }
  return taps;
}

/** Resamples one row into a column of `turned`. */
function turnRow(
  { bytes, width, height, channels }: Pixels,
  row: number,
  taps: Taps,
  turned: Uint8ClampedArray,
): void {
  const { firsts, counts, weights } = taps;
  const stride = weights.length / firsts.length;
  for (let column = 0; column < firsts.length; column++) {
    const count = counts[column];
    for (let channel = 0; channel < channels; channel++) {
      const start = (row * width + firsts[column]) * channels + channel;
      let total = 0.5;
      for (let tap = 0; tap < count; tap++) {
        total += weights[column * stride + tap] * bytes[start + tap * channels];
      }
      turned[(column * height + row) * channels + channel] = Math.floor(total);
    }
  }
}

/** Resamples each row, and turns the image, so that a second pass does the columns. */
async function acrossAndTurned(image: Pixels, taps: Taps, signal: AbortSignal | undefined): Promise<Pixels> {
  const { height, channels } = image;
  const turned = new Uint8ClampedArray(taps.firsts.length * height * channels);
  await mapInTurns(range(height), (row) => turnRow(image, row, taps, turned), signal);
  return { bytes: turned, width: height, height: taps.firsts.length, channels };
}

/** For an engine that cannot resample. */
export async function resampleInTurns(job: Resampling, signal?: AbortSignal): Promise<void> {
  const { image, columns, rows, factors, offsets, values } = job;
  const turned = await acrossAndTurned(image, columns, signal);
  const { bytes, channels } = await acrossAndTurned(turned, rows, signal);
  const area = values.length / channels;
  for (let channel = 0; channel < channels; channel++) {
    for (let at = 0; at < area; at++) {
      values[channel * area + at] = bytes[at * channels + channel] * factors[channel] + offsets[channel];
    }
  }
}
