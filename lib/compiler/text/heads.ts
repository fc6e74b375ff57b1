// What happens to queries, keys and values between their layers and attention.
import { range } from '../../common/numbers.js';
import { arange, cat, ones, tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';
import { areAlike, featuresNamedIn, madeUpRows, numberedRows, type Part } from './probes.js';

/** `factor * rotated(x[features])`. */
export interface Heads {
  /** Heads that share their keys have them once. */
  features: number[];
  factor: number;
  /** Of rotary positions; none without them. */
  frequencies: number[];
}

function rotated(rows: Tensor, frequencies: number[], headWidth: number): Tensor {
  if (frequencies.length === 0) return rows;
  const half = frequencies.length;
  const positions = arange(rows.size(0), { dtype: 'float64' }).reshape(-1, 1, 1);
  const angles = positions.mul(tensor(frequencies));
  const heads = rows.reshape(rows.size(0), -1, headWidth);
  const [first, second, rest] = heads.split([half, half, headWidth - 2 * half], 2);
  const turnedFirst = first.mul(angles.cos()).sub(second.mul(angles.sin()));
  const turnedSecond = second.mul(angles.cos()).add(first.mul(angles.sin()));
  return cat([turnedFirst, turnedSecond, rest], 2).flatten(1);
}

/** At the second token, a pair of ones has become `cos - sin` and `cos + sin`. */
function frequenciesIn(turnedOnes: Tensor): number[] {
  const half = Math.ceil(turnedOnes.sub(1).abs().gt(1e-13).to('int64').sum().item() / 2);
  if (half === 0) return [];
  const [low, high] = turnedOnes.narrow(0, 0, 2 * half).chunk(2);
  return Array.from(call('atan2', high.sub(low), high.add(low)).to('float32').data() as Float32Array);
}

function withoutRepeatedHeads(features: number[], headWidth: number): number[] {
  const starts = range(features.length / headWidth).map((head) => features[head * headWidth]);
  const copies = starts.lastIndexOf(starts[0]) + 1;
  const isRepeated = features.every((feature, at) => {
    const copy = Math.floor(at / headWidth) % copies;
    return feature === features[at - copy * headWidth];
  });
  return isRepeated ? features.filter((_, at) => Math.floor(at / headWidth) % copies === 0) : features;
}

/** For a part that takes rows of `width`, and gives each token's heads side by side. */
export function headsIn(part: Part, width: number, headWidth: number, length: number): Heads | undefined {
  const ofOnes = part(ones([length, width], { dtype: 'float64' }), length);
  // The first token is not turned.
  const factor = ofOnes.select(0, 0).select(0, 0).item();
  const features = featuresNamedIn(part(numberedRows(length, width), length).select(0, 0).div(factor), width);
  if (!features) return undefined;
  const frequencies = frequenciesIn(ofOnes.select(0, 1).narrow(0, 0, headWidth).div(factor));
  const rows = madeUpRows(length, width).tanh();
  const chosen = rows.indexSelect(1, tensor(features, { dtype: 'int64' }));
  if (!areAlike(part(rows, length), rotated(chosen, frequencies, headWidth).mul(factor))) return undefined;
  return { features: withoutRepeatedHeads(features, headWidth), factor, frequencies };
}
