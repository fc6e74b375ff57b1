// The factor of a Hessian's inverse, from matrix products, which run several times as fast as triangular solvers.
import { linear } from '../../nn/functional.js';
import { eye, zeros } from '../../tensor/create.js';
import { call, callForMany } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

const SMALL = 96;

/** A contiguous copy of a matrix's transpose. */
export const transposed = (matrix: Tensor): Tensor => call('sparsetorch::transposed', matrix);

/** `left @ right.T`. */
export const timesTransposed = (left: Tensor, right: Tensor): Tensor => linear(left, right.contiguous());

/** The factor of the reversed matrix, reversed and inverted, is the inverse's. */
function directly(matrix: Tensor): Tensor | undefined {
  const [lower, failure] = callForMany('linalg_cholesky_ex', matrix.flip([0, 1]));
  if (failure.item() !== 0) return undefined;
  return call('linalg_solve_triangular', lower.flip([0, 1]), eye(matrix.size(0)), true).contiguous();
}

/**
 * The upper triangular U with `U.T @ U = inverse(matrix)`; `undefined` unless the matrix is positive definite. For
 * `[[A, B], [B.T, C]]`, with V that of C and `R = B V.T`, it is `[[W, -W R V], [0, V]]`, where W is that of `A - R R.T`.
 */
export function factorOfInverse(matrix: Tensor): Tensor | undefined {
  const size = matrix.size(0);
  const half = size >> 1;
  return tidy(() => {
    if (size <= SMALL) return directly(matrix);
    const top = matrix.slice(0, 0, half);
    const v = factorOfInverse(matrix.slice(0, half).slice(1, half));
    if (!v) return undefined;
    const r = timesTransposed(top.slice(1, half), v);
    const w = factorOfInverse(top.slice(1, 0, half).sub(timesTransposed(r, r)));
    if (!w) return undefined;
    const factor = zeros([size, size]);
    factor.slice(0, 0, half).slice(1, 0, half).copy_(w);
    factor
      .slice(0, 0, half)
      .slice(1, half)
      .sub_(timesTransposed(w, timesTransposed(transposed(v), r)));
    factor.slice(0, half).slice(1, half).copy_(v);
    return factor;
  });
}
