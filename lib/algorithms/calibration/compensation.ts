// GPTQ and SparseGPT. Both go through a layer's inputs in order, fix those weights, and move the
// later ones so that the layer's outputs change least.
import { roundHalfEven } from '../../common/numbers.js';
import { onesLike } from '../../tensor/create.js';
import { call, callNamed } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type Levels, levelsOf, type QuantizationArgs } from '../quantization/args.js';
import { expandQparams, type Qparams } from '../quantization/qparams.js';
import type { InputStatistics } from './input-statistics.js';

/** The inputs fixed at a time, and the share of the Hessian's mean diagonal that is added to it. */
export interface SweepOptions {
  blockSize: number;
  dampeningFrac: number;
}

/** How much of a layer to prune. */
export interface SparsityTarget {
  sparsity: number;
  /** Prunes n of every m adjacent inputs. */
  pattern?: [n: number, m: number];
}

/** The kernel takes levels even where it has no scale to round by. */
const NO_ROUNDING: Levels = { qmin: 0, qmax: 0, mantissa_bits: 0 };

/** Fixes a block `[inputs, outputs]` in place, and returns its scaled errors. */
type Solver = (block: Tensor, factor: Tensor, start: number, end: number) => Tensor;

/** Solves block after block; each one's errors reach the rest in one matrix product. */
function sweep(transposed: Tensor, factor: Tensor, blockSize: number, solve: Solver, errors?: Tensor): void {
  for (let start = 0; start < transposed.size(0); start += blockSize) {
    tidy(() => {
      const end = Math.min(start + blockSize, transposed.size(0));
      const rows = factor.slice(0, start, end);
      const found = solve(transposed.slice(0, start, end), rows.slice(1, start, end), start, end);
      callNamed('addmm_', {
        self: transposed.slice(0, end),
        mat1: rows.slice(1, end).t(),
        mat2: found,
        alpha: -1,
      });
      errors?.slice(0, start, end).copy_(found);
    });
  }
}

/** Rounds `weight` in place to the levels of `qparams`. Its zeros stay. */
export function quantizeByGptq(
  weight: Tensor,
  inputs: InputStatistics,
  qparams: Qparams,
  args: QuantizationArgs,
  options: SweepOptions & { byActivation: boolean },
): void {
  const { factor, order } = inputs.inverseFactor(options.dampeningFrac, options.byActivation);
  const arranged = (matrix: Tensor): Tensor =>
    (order ? matrix.t().contiguous().indexSelect(0, order) : matrix.t().contiguous()).to('float32');
  const expanded = expandQparams(qparams, weight.shape, args);
  const transposed = arranged(weight.clone());
  const scale = arranged(expanded.scale);
  const zeroPoint = arranged(expanded.zeroPoint);
  const keep = transposed.ne(0).to('float32');
  sweep(transposed, factor, options.blockSize, (block, own, start, end) =>
    callNamed('sparsetorch::compensate_', {
      weight: block,
      factor: own,
      keep: keep.slice(0, start, end),
      scale: scale.slice(0, start, end),
      zero_point: zeroPoint.slice(0, start, end),
      ...levelsOf(args),
    }),
  );
  weight.copy_((order ? transposed.indexSelect(0, order.sort().indices) : transposed).t());
}

/** True for all but the `count` least scores along `dim`. */
export function keepAllButLeast(scores: Tensor, count: number, dim: number): Tensor {
  return onesLike(scores, { dtype: 'bool' }).scatter(
    dim,
    scores.topk(count, { dim, largest: false }).indices,
    false,
  );
}

/** Prunes `weight` in place. With `keepsZeros`, what is zero already stays zero. */
export function pruneBySparseGpt(
  weight: Tensor,
  inputs: InputStatistics,
  { sparsity, pattern }: SparsityTarget,
  options: SweepOptions & { keepsZeros: boolean },
): void {
  const { factor } = inputs.inverseFactor(options.dampeningFrac, false);
  const transposed = weight.t().to('float32').clone().contiguous();
  const allowed = options.keepsZeros ? transposed.ne(0) : onesLike(transposed, { dtype: 'bool' });

  const pruneAtOnce =
    (offset: number): Solver =>
    (block, own, start, end) => {
      const may = allowed.slice(0, offset + start, offset + end);
      const saliency = block.div(call('diagonal', own).unsqueeze(1)).square().mul_(may);
      const keep = pattern
        ? keepAllButLeast(saliency, pattern[0], 0)
        : call('sparsetorch::magnitude_mask', saliency, roundHalfEven(sparsity * block.numel()));
      return callNamed('sparsetorch::compensate_', {
        weight: block,
        factor: own,
        keep: keep.logicalAnd(may).to('float32').contiguous(),
        ...NO_ROUNDING,
      });
    };
  // Each group of m is chosen only when the groups before it have had their effect.
  const pruneByGroups =
    (m: number): Solver =>
    (block, own, start) => {
      const errors = block.clone();
      sweep(block, own, m, pruneAtOnce(start), errors);
      return errors;
    };
  if (pattern) {
    sweep(
      transposed,
      factor,
      Math.ceil(options.blockSize / pattern[1]) * pattern[1],
      pruneByGroups(pattern[1]),
    );
  } else {
    sweep(transposed, factor, options.blockSize, pruneAtOnce(0));
  }
  weight.copy_(transposed.t());
}
