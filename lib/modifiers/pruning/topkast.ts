import { present } from '../../common/objects.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { where } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { LEVEL_KEYS, levelPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

/** Runs forward with the largest weights, and trains a larger set, whose others may take their place (Jayakumar et al., 2020). */
export class TopKASTPruningModifier extends PruningModifier.with({
  ...LEVEL_KEYS,
  /** The share of zeros in the forward pass. */
  forwardSparsity: setting.fraction,
  /** The share of weights that are not trained; at most `forward_sparsity`. */
  backwardSparsity: setting.fraction,
  /** The decay of the weights that are trained. */
  activeWeightDecay: setting.nonNegative.default(1e-4),
}) {
  protected plan(): PruningPlan {
    return levelPlan(this, this.forwardSparsity);
  }

  protected override check(): void {
    super.check();
    if (this.backwardSparsity > this.forwardSparsity || this.forwardSparsity === 1) {
      this.fail(
        ['backwardSparsity'],
        "'backward_sparsity' must be at most 'forward_sparsity', and that below 1.",
      );
    }
  }

  /** Between steps the model has its forward weights alone, and the others lie dormant in `shadows`. */
  private wake(): void {
    for (const [name, weight] of this.masks.parameters) {
      weight.detach().add_(this.shadows.get(`dormant ${name}`) ?? 0);
    }
  }

  private setAside(masks: (Tensor | undefined)[]): void {
    this.masks.parameters.forEach(([name, weight], index) => {
      const mask = masks[index];
      this.shadows.get(`dormant ${name}`)?.dispose();
      this.shadows.set(
        `dormant ${name}`,
        (mask ? weight.detach().maskedFill(mask, 0) : weight.detach().mul(0)).keep(),
      );
    });
  }

  override update(context: ModifierContext): void {
    this.wake();
    const forward = this.largest(this.masks.weights, this.forwardSparsity);
    const backward = this.largest(this.masks.weights, this.backwardSparsity);
    this.masks.parameters.forEach(([name], index) =>
      this.shadows.set(`trained ${name}`, backward[index].keep()),
    );
    this.setAside(forward);
    this.setMasks(forward, context);
  }

  override beforeStep({ optimizer }: ModifierContext): void {
    if (this.shadows.size === 0) return;
    const decay = this.activeWeightDecay * (optimizer?.paramGroups[0].lr ?? 0);
    const forward = this.masks.stateDict();
    untracked(() => {
      this.wake();
      for (const [name, weight] of this.masks.parameters) {
        const trained = present(this.shadows.get(`trained ${name}`));
        weight.scopedGrad()?.mul_(trained);
        // Weights that only the backward pass sees decay faster, so that not all of them grow.
        const rate = forward[name] ? where(forward[name], decay, decay / (1 - this.forwardSparsity)) : decay;
        weight.sub_(weight.mul(trained).mul(rate));
      }
    });
  }

  override afterStep(context: ModifierContext): void {
    const forward = this.masks.stateDict();
    if (this.shadows.size > 0) {
      untracked(() => this.setAside(this.parameterNames.map((name) => forward[name])));
    }
    super.afterStep(context);
  }

  override end(): void {
    if (!this.leaveEnabled) this.wake();
    this.shadows.clear();
    super.end();
  }
}
