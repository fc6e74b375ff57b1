import { pruneBySparseGpt, type SparsityTarget } from '../../algorithms/calibration/compensation.js';
import type { InputStatistics } from '../../algorithms/calibration/input-statistics.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedPruningModifier } from './calibrated-pruning.js';
import { SWEEP_KEYS } from './calibrated.js';

/** SparseGPT (Frantar and Alistarh, 2023): prunes, and moves the other weights to make up for it. */
export class SparseGPTModifier extends CalibratedPruningModifier.with(SWEEP_KEYS) {
  protected readonly needsGram: boolean = true;

  protected prune(weight: Tensor, inputs: InputStatistics, target: SparsityTarget): void {
    const {
      blockSize,
      percdamp: dampeningFrac = this.dampeningFrac,
      preserveSparsityMask: keepsZeros,
    } = this;
    pruneBySparseGpt(weight, inputs, target, { blockSize, dampeningFrac, keepsZeros });
  }
}
