import { pruneBySparseGpt, type SparsityTarget } from '../../algorithms/calibration/compensation.js';
import type { InputStatistics } from '../../algorithms/calibration/input-statistics.js';
import * as setting from '../../recipe/settings.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedPruningModifier } from './calibrated-pruning.js';

/** SparseGPT (Frantar and Alistarh, 2023): prunes, and moves the other weights to make up for it. */
export class SparseGPTModifier extends CalibratedPruningModifier.with({
  blockSize: setting.count.default(128),
  dampeningFrac: setting.nonNegative.default(0.01),
}) {
  protected readonly needsGram: boolean = true;

  protected prune(weight: Tensor, inputs: InputStatistics, target: SparsityTarget): void {
    const { blockSize, dampeningFrac, preserveSparsityMask: keepsZeros } = this;
    pruneBySparseGpt(weight, inputs, target, { blockSize, dampeningFrac, keepsZeros });
  }
}
