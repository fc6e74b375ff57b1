import { z } from 'zod';
import { BlockFisher } from '../../algorithms/pruning/fisher.js';
import { sparsityOf } from '../../algorithms/pruning/masks.js';
import { quartetSurgery, singleSurgery } from '../../algorithms/pruning/surgeon.js';
import * as setting from '../../recipe/settings.js';
import type { GradientNeed, ModifierContext } from '../../schedule/context.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { gradSamplerKwargs, NEEDS_SAMPLER, sampleGradients } from './gradient-samples.js';
import { type PlannedSurgery, SecondOrderPruningModifier } from './second-order-pruning.js';

/** Second-order pruning with small blocks of the Fisher matrix (Kurtic et al., 2022). */
export class OBSPruningModifier extends SecondOrderPruningModifier.with({
  globalSparsity: true,
  maskType: z.enum(['unstructured', 'block4']).default('unstructured'),
  numGrads: setting.count.default(1024),
  damp: setting.positive.default(1e-7),
  fisherBlockSize: setting.count.default(1),
  numRecomputations: setting.count.default(1),
  gradSamplerKwargs,
}) {
  override get gradientNeed(): GradientNeed {
    return { count: this.numGrads, batchSize: this.gradSamplerKwargs?.batch_size };
  }

  protected override check(): void {
    super.check();
    if (this.maskType === 'block4' && this.fisherBlockSize % 4 !== 0)
      this.fail(['fisherBlockSize'], "with block4, 'fisher_block_size' must be a multiple of 4.");
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    const odd = this.masks.parameters.find(
      ([, weight]) => this.maskType === 'block4' && weight.size(1) % 4 !== 0,
    );
    if (odd)
      this.fail(
        ['maskType'],
        `block4 needs a multiple of 4 inputs, but ${odd[0]} has ${odd[1].size(1)}. Leave it out.`,
      );
    if (!context.gradSampler) this.fail([], NEEDS_SAMPLER);
  }

  /** With block4, inputs come last, so that a convolution's four are adjacent too. It is its own inverse. */
  private ordered(tensor: Tensor): Tensor {
    return this.maskType === 'block4' ? tensor.transpose(1, -1) : tensor;
  }

  protected planSurgery(context: ModifierContext): PlannedSurgery {
    const weights = this.masks.weights.map((weight) => this.ordered(weight.detach()));
    const fishers = weights.map((weight) => new BlockFisher(weight, this.fisherBlockSize));
    const isPruned = weights.map((weight) => weight.eq(0));
    sampleGradients(context, this.masks.weights, this.gradientNeed, (gradients) =>
      gradients.forEach((gradient, index) =>
        fishers[index].add(this.ordered(gradient).maskedFill(isPruned[index], 0)),
      ),
    );
    const plan = this.maskType === 'block4' ? quartetSurgery : singleSurgery;
    const surgeries = weights.map((weight, index) =>
      plan(weight.flatten(), fishers[index].invert(this.damp)),
    );
    return {
      saliencies: surgeries.map(({ saliency }, index) =>
        this.ordered(saliency.reshape(weights[index].shape)),
      ),
      compensate: (masks) =>
        weights.forEach((weight, index) =>
          weight.copy_(
            surgeries[index].compensated(this.ordered(masks[index]).flatten()).reshape(weight.shape),
          ),
        ),
    };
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
