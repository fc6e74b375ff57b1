// GPTQ and SparseGPT. Both go through a layer's inputs in order, fix those weights, and move the
// later ones so that the layer's outputs change least.
import { roundHalfEven } from '../../common/numbers.js';
import { onesLike, zerosLike } from '../../tensor/create.js';
import { call, callNamed } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import { type Levels, levelsOf, type QuantizationArgs } from '../quantization/args.js';
import type { FakeQuantize } from '../quantization/fake-quantize.js';
import { GgmlQuantizer } from '../quantization/ggml-quantizer.js';
import { GGML_TYPES, ggmlLevels, type GgmlType, gridsOf } from '../quantization/ggml.js';
import { expandQparams, type Qparams } from '../quantization/qparams.js';
import { timesTransposed, transposed as transposedCopy } from './factoring.js';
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

/** From `[outputs, inputs]` to a copy that is `[inputs, outputs]`, or back. */
const byInput = (matrix: Tensor): Tensor => transposedCopy(matrix.to('float32'));

/** Solves block after block; each one's errors reach the rest in one matrix product. */
function sweep(transposed: Tensor, factor: Tensor, blockSize: number, solve: Solver, errors?: Tensor): void {
  for (let start = 0; start < transposed.size(0); start += blockSize) {
    tidy(() => {
      const end = Math.min(start + blockSize, transposed.size(0));
      const rows = factor.slice(0, start, end);
      const found = solve(transposed.slice(0, start, end), rows.slice(1, start, end), start, end);
      if (end < transposed.size(0)) {
        transposed.slice(0, end).sub_(timesTransposed(byInput(rows.slice(1, end)), byInput(found)));
      }
      errors?.slice(0, start, end).copy_(found);
    });
  }
}

/** A level `q` of each weight stands for `(q - zeroPoint) * scale + offset`. */
export interface Grid {
  scale: Tensor;
  zeroPoint?: Tensor;
  offset?: Tensor;
  levels: Levels;
}

/** The grid of these scales, for each element of a weight. */
export function gridOfQparams(qparams: Qparams, shape: Shape, args: QuantizationArgs): Grid {
  const { scale, zeroPoint } = expandQparams(qparams, shape, args);
  return { scale, zeroPoint: qparams.zeroPoint.any().item() ? zeroPoint : undefined, levels: levelsOf(args) };
}

/** The grid of these blocks, for each element of their weight. */
export function gridOfBlocks(blocks: Tensor, type: GgmlType): Grid {
  const { groupSize, hasOffsets } = GGML_TYPES[type];
  const { step, offset } = gridsOf(blocks, type);
  const expanded = (values: Tensor): Tensor => values.unsqueeze(2).expand(-1, -1, groupSize).flatten(1);
  return {
    scale: expanded(step),
    offset: hasOffsets ? expanded(offset) : undefined,
    levels: { ...ggmlLevels(type), mantissa_bits: 0 },
  };
}

/** The grid that a quantizer has for its weight. */
export function gridOf(quantizer: FakeQuantize, weight: Tensor): Grid {
  if (quantizer instanceof GgmlQuantizer) return gridOfBlocks(quantizer.blocks, quantizer.type);
  return gridOfQparams(quantizer.qparamsFor(weight), weight.shape, quantizer.args);
}

/** How GPTQ goes through a layer. */
export type GptqOptions = SweepOptions & { byActivation: boolean };

/** What a squared error costs in each input's weights, once the later ones have made up for it. */
export function costOfErrors(inputs: InputStatistics, options: GptqOptions): Tensor {
  const { factor, order } = inputs.inverseFactor(options.dampeningFrac, options.byActivation);
  const costs = call('diagonal', factor).pow(-2);
  return order ? costs.indexSelect(0, order.sort().indices) : costs;
}

/** Rounds `weight` in place to a grid. Its zeros stay, unless the grid has offsets, and so no level for them. */
export function quantizeByGptq(
  weight: Tensor,
  inputs: InputStatistics,
  grid: Grid,
  options: GptqOptions,
): void {
  const { factor, order } = inputs.inverseFactor(options.dampeningFrac, options.byActivation);
  const arranged = (matrix: Tensor): Tensor =>
    order ? byInput(matrix).indexSelect(0, order) : byInput(matrix);
  // An offset moves a weight and its levels alike, so the errors are those without it.
  const transposed = arranged(grid.offset ? weight.sub(grid.offset) : weight);
  const scale = arranged(grid.scale);
  const zeroPoint = grid.zeroPoint ? arranged(grid.zeroPoint) : zerosLike(scale);
  const keep = grid.offset || transposed.abs().min().item() > 0 ? undefined : transposed.ne(0).to('float32');
  sweep(transposed, factor, options.blockSize, (block, own, start, end) =>
    callNamed('sparsetorch::compensate_', {
      weight: block,
      factor: own,
      keep: keep?.slice(0, start, end),
      scale: scale.slice(0, start, end),
      zero_point: zeroPoint.slice(0, start, end),
      ...grid.levels,
    }),
  );
  weight.copy_(byInput(order ? transposed.indexSelect(0, order.sort().indices) : transposed));
  if (grid.offset) weight.add_(grid.offset);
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
  const transposed = byInput(weight);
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
  weight.copy_(byInput(transposed));
}
