import { keepAllButLeast, type SparsityTarget } from '../../algorithms/calibration/compensation.js';
import type { InputStatistics } from '../../algorithms/calibration/input-statistics.js';
import { applyMask } from '../../algorithms/pruning/masks.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedPruningModifier } from './calibrated-pruning.js';

/** Wanda (Sun et al., 2024): prunes each output's weights by `|weight| * ||input||`, and moves none. */
export class WandaPruningModifier extends CalibratedPruningModifier {
  protected readonly needsGram: boolean = false;

  protected prune(weight: Tensor, inputs: InputStatistics, { sparsity, pattern }: SparsityTarget): void {
    const scores = inputs.count > 0 ? weight.abs().mul(inputs.sumOfSquares.sqrt()) : weight.abs();
    const [count, width] = pattern ?? [Math.trunc(sparsity * weight.size(1)), weight.size(1)];
    applyMask(weight, keepAllButLeast(scores.reshape(-1, width), count, 1).reshape(weight.shape));
  }
}
