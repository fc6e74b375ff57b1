// Rotations by Hadamard matrices, which spread an outlier over all the channels of its run.
import { range, uniformStream } from '../../common/numbers.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The largest power of two that divides a width. */
export const widestHadamard = (width: number): number => width & -width;

/** Sylvester's matrix of ones and minus ones, for a power of two. With a `seed`, its rows get random signs. */
export function hadamard(size: number, seed?: number): Tensor {
  let matrix = tensor([[1]]);
  while (matrix.size(0) < size) {
    matrix = call(
      'kron',
      tensor([
        [1, 1],
        [1, -1],
      ]),
      matrix,
    );
  }
  if (seed === undefined) return matrix;
  const uniform = uniformStream(seed, size);
  return matrix.mul(tensor(range(size).map(() => [uniform() < 0.5 ? -1 : 1])));
}

/** Multiplies each run of the last dimension by the matrix, scaled so that lengths stay. */
export function rotated(values: Tensor, matrix: Tensor): Tensor {
  const size = matrix.size(0);
  return values
    .reshape(-1, size)
    .matmul(matrix.to({ dtype: values.dtype, device: values.device }))
    .div(Math.sqrt(size))
    .reshape(values.shape);
}

/** Lets a weight read inputs that were rotated. */
export function rotateInputs(weight: Tensor, matrix: Tensor): void {
  weight.copy_(rotated(weight, matrix));
}

/** Makes a layer give its outputs rotated. */
export function rotateOutputs(weight: Tensor, bias: Tensor | null | undefined, matrix: Tensor): void {
  weight.copy_(rotated(weight.t(), matrix).t());
  bias?.copy_(rotated(bias, matrix));
}
