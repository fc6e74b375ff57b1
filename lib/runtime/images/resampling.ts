// Resizing with the results that Pillow has, which most image models were trained and scored on.
import { range, sum } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import type { Region, Size } from './geometry.js';

/** Bytes, as `[row][column][channel]`. */
export interface Pixels extends Size {
  bytes: Uint8Array | Uint8ClampedArray;
  channels: number;
}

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

/** The weights of the source's positions from `first` on. */
interface Taps {
  first: number;
  weights: Float64Array;
}

/** For position `at` of `to`, in a source of `from`. Shrinking widens the filter, and beyond the image there is black. */
function tapsAt(at: number, from: number, to: number, filter: keyof typeof FILTERS): Taps {
  const { reach, weightAt } = FILTERS[filter];
  const widening = Math.max(1, from / to);
  const centre = ((at + 0.5) * from) / to;
  const first = Math.max(0, Math.round(centre - reach * widening));
  const count = at < 0 || at >= to ? 0 : Math.min(from, Math.round(centre + reach * widening)) - first;
  const weights = range(count).map((tap) => {
    const distance = Math.abs(first + tap + 0.5 - centre) / widening;
    return distance < reach ? weightAt(distance) : 0;
  });
  const total = sum(weights);
  return { first, weights: Float64Array.from(weights, (weight) => weight / total) };
}

/** Resamples one row into a column of `turned`. */
function turnRow(
  { bytes, width, height, channels }: Pixels,
  row: number,
  columns: Taps[],
  turned: Uint8ClampedArray,
): void {
  for (let column = 0; column < columns.length; column++) {
    const { first, weights } = columns[column];
    for (let channel = 0; channel < channels; channel++) {
      const start = (row * width + first) * channels + channel;
      let total = 0.5;
      for (let tap = 0; tap < weights.length; tap++) total += weights[tap] * bytes[start + tap * channels];
      turned[(column * height + row) * channels + channel] = Math.floor(total);
    }
  }
}

/** Resamples each row, and turns the image, so that a second pass does the columns. */
async function acrossAndTurned(
  image: Pixels,
  columns: Taps[],
  signal: AbortSignal | undefined,
): Promise<Pixels> {
  const { height, channels } = image;
  const turned = new Uint8ClampedArray(columns.length * height * channels);
  await mapInTurns(range(height), (row) => turnRow(image, row, columns, turned), signal);
  return { bytes: turned, width: height, height: columns.length, channels };
}

/** One region of the image as it would be at the size `scaled`. */
export async function resampled(
  image: Pixels,
  scaled: Size,
  region: Region,
  filter: keyof typeof FILTERS,
  signal?: AbortSignal,
): Promise<Pixels['bytes']> {
  const columns = range(region.width).map((at) =>
    tapsAt(region.left + at, image.width, scaled.width, filter),
  );
  const rows = range(region.height).map((at) => tapsAt(region.top + at, image.height, scaled.height, filter));
  const turned = await acrossAndTurned(image, columns, signal);
  return (await acrossAndTurned(turned, rows, signal)).bytes;
}
