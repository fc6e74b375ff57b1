// Unsigned values of a few bits each, packed along rows from the lowest bit up.
import { pad } from '../../nn/functional.js';
import { arange, tensor, where } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { dtypeCode } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';

const shifts = (end: number, step: number): Tensor => arange(0, end, step, { dtype: 'uint8' });

/** Splits each byte into fields of `width` bits, up to bit `end`. */
function fields(bytes: Tensor, width: number, end: number = 8): Tensor {
  return call(
    'bitwise_and.Scalar',
    call('bitwise_right_shift.Tensor', bytes.unsqueeze(2), shifts(end, width)),
    2 ** width - 1,
  ).flatten(1);
}

/** Joins each `count` fields of `width` bits into a byte. */
function joined(values: Tensor, width: number, count: number): Tensor {
  const groups = values.reshape(values.size(0), -1, count).unbind(2);
  return groups.reduce((bytes, field, index) => bytes.add(field, { alpha: 2 ** (index * width) }));
}

/** From `uint8` values `[rows, n]` to bytes, with each row padded to whole words of `wordBytes`. */
export function packBits(values: Tensor, bits: number, wordBytes: number = 1): Tensor {
  if (8 % bits !== 0) return packBits(fields(values, 1, bits), 1, wordBytes);
  const perWord = (8 * wordBytes) / bits;
  if (bits === 4 && values.size(1) % perWord === 0) {
    // A pair of bytes is `low + 256 * high`, so no operation need skip through memory.
    const pairs = call('view.dtype', values.flatten(), dtypeCode('int16')).reshape(values.size(0), -1);
    return pairs.add(call('bitwise_right_shift.Tensor_Scalar', pairs, 4)).to('uint8');
  }
  return joined(
    pad(values, [0, (perWord - (values.size(1) % perWord)) % perWord]),
    bits,
    8 / bits,
  ).contiguous();
}

/** The inverse of `packBits`, for `count` values a row. */
export function unpackBits(bytes: Tensor, bits: number, count: number): Tensor {
  return 8 % bits === 0
    ? fields(bytes, bits).slice(1, 0, count)
    : joined(unpackBits(bytes, 1, count * bits), 1, bits);
}

const FP4_MAGNITUDES = [0, 0.5, 1, 1.5, 2, 3, 4, 6];

/** From FP4's values to its codes: a sign bit over the magnitude's rank. */
export function toFp4Codes(levels: Tensor): Tensor {
  const magnitude = levels.abs();
  const rank = where(magnitude.le(2), magnitude.mul(2), magnitude.add(2).clamp(null, 7));
  return rank.add(levels.lt(0).mul(8)).to('uint8');
}

/** The inverse of `toFp4Codes`. */
export function fromFp4Codes(codes: Tensor): Tensor {
  const values = tensor([...FP4_MAGNITUDES, ...FP4_MAGNITUDES.map((magnitude) => 0 - magnitude)]);
  return values.indexSelect(0, codes.flatten().to('int32')).reshape(codes.shape);
}
