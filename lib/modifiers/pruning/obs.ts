import { z } from 'zod';
import { sparsityOf } from '../../algorithms/pruning/masks.js';
import { type Assessment, type GradientSource, obsScores } from '../../algorithms/pruning/scorers.js';
import * as setting from '../../recipe/settings.js';
import type { GradientNeed, ModifierContext } from '../../schedule/context.js';
import { tidy } from '../../tensor/scope.js';
import { gradSamplerKwargs, NEEDS_SAMPLER, sampleGradients } from './gradient-samples.js';
import { GRADUAL_KEYS, gradualPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

/** Second-order pruning with small blocks of the Fisher matrix (Kurtic et al., 2022). */
export class OBSPruningModifier extends PruningModifier.with({
  ...GRADUAL_KEYS,
  /** Sets one threshold for all the parameters, and not one for each. */
  globalSparsity: true,
  /** Single weights, or four adjacent inputs. */
  maskType: z.enum(['unstructured', 'block4']).default('unstructured'),
  /** Gradients in each estimate. */
  numGrads: setting.count.default(1024),
  /** Is added to the Fisher matrix's diagonal, so that it can be inverted. */
  damp: setting.positive.default(1e-7),
  /** Weights whose interplay is estimated together. Memory grows with it. */
  fisherBlockSize: setting.count.default(1),
  /** Splits each update into this many steps, each with a new estimate. */
  numRecomputations: setting.count.default(1),
  /** Its `batch_size` is that of each gradient. @default the Trainer's */
  gradSamplerKwargs,
}) {
  protected plan(): PruningPlan {
    return gradualPlan(this);
  }

  override get gradientNeed(): GradientNeed {
    return { count: this.numGrads, batchSize: this.gradSamplerKwargs?.batch_size };
  }

  protected override check(): void {
    super.check();
    if (this.maskType === 'block4' && this.fisherBlockSize % 4 !== 0) {
      this.fail(['fisherBlockSize'], "with block4, 'fisher_block_size' must be a multiple of 4.");
    }
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    const odd = this.masks.parameters.find(
      ([, weight]) => this.maskType === 'block4' && weight.size(1) % 4 !== 0,
    );
    if (odd) {
      this.fail(
        ['maskType'],
        `block4 needs a multiple of 4 inputs, but ${odd[0]} has ${odd[1].size(1)}. Leave it out.`,
      );
    }
    if (!context.gradSampler) this.fail([], NEEDS_SAMPLER);
  }

  protected override planSurgery(context: ModifierContext): Required<Assessment> {
    const { weights } = this.masks;
    const gradients: GradientSource = (use) => sampleGradients(context, weights, this.gradientNeed, use);
    return obsScores(weights, gradients, {
      damp: this.damp,
      blockSize: this.fisherBlockSize,
      inQuartets: this.maskType === 'block4',
    });
  }

  /** In `num_recomputations` equal steps, each with a new Fisher matrix. */
  protected override prune(sparsities: number[], context: ModifierContext): void {
    const { weights } = this.masks;
    const reached = weights.map((weight) => sparsityOf(this.globalSparsity ? weights : weight));
    for (let left = this.numRecomputations - 1; left >= 0; left--) {
      const targets = sparsities.map(
        (target, index) => target - (Math.max(0, target - reached[index]) * left) / this.numRecomputations,
      );
      tidy(() => super.prune(targets, context));
    }
  }
}
