import { z } from 'zod';
import { DENSITY_RULES, distributeSparsity } from '../../algorithms/pruning/distribution.js';
import { keysOf } from '../../common/objects.js';
import * as setting from '../../recipe/settings.js';
import type { GradientNeed, ModifierContext } from '../../schedule/context.js';
import { zerosLike } from '../../tensor/create.js';
import { noGrad } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { gradSamplerKwargs, sampleGradients } from './gradient-samples.js';
import { LEVEL_KEYS, levelPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

/** At each update, drops the smallest weights and regrows as many where the gradient is largest (Evci et al., 2020). */
export class RigLPruningModifier extends PruningModifier.with({
  ...LEVEL_KEYS,
  /** The share of zeros to reach. */
  finalSparsity: setting.fraction,
  /** Single weights. */
  maskType: z.enum(['unstructured']).default('unstructured'),
  /** Must be false. */
  globalSparsity: false,
  /** How the zeros are shared among layers. The Erdős–Rényi rules prune large layers more. */
  sparsityStrategy: z.enum(keysOf(DENSITY_RULES)).default('erdos_renyi_kernel'),
  /** The share of the remaining weights that the first update swaps. It falls to 0 on a cosine. */
  initUpdateFraction: setting.fraction.default(0.3),
  /** Clears the optimizer's momentum for pruned and regrown weights. */
  momentumBufferReset: true,
  /** Gradients that are summed to choose what regrows. */
  numGrads: setting.count.default(1),
  /** Its `batch_size` is that of each gradient. @default the Trainer's */
  gradSamplerKwargs,
}) {
  protected plan(): PruningPlan {
    return levelPlan(this, this.finalSparsity);
  }

  override get gradientNeed(): GradientNeed {
    return { count: this.numGrads, batchSize: this.gradSamplerKwargs?.batch_size };
  }

  protected override check(): void {
    super.check();
    if (this.globalSparsity) {
      this.fail(
        ['globalSparsity'],
        "'sparsity_strategy' shares the sparsity out, so 'global_sparsity' must be false.",
      );
    }
  }

  /** Without a sampler, the last step's; before any step, none. */
  private gradients(context: ModifierContext): (Tensor | null)[] {
    const { weights } = this.masks;
    if (!context.gradSampler) return weights.map((weight) => weight.scopedGrad());
    const sums = weights.map((weight) => zerosLike(weight));
    sampleGradients(context, weights, this.gradientNeed, (gradients) =>
      gradients.forEach((gradient, index) => sums[index].add_(gradient)),
    );
    return sums;
  }

  override update(context: ModifierContext): void {
    const { weights } = this.masks;
    const sparsities = distributeSparsity(
      weights.map(({ shape }) => shape),
      this.finalSparsity,
      this.sparsityStrategy,
    );
    const share = (this.initUpdateFraction * (1 + Math.cos(Math.PI * context.progress))) / 2;
    const staying = this.largest(
      weights,
      sparsities.map((sparsity) => sparsity + (1 - sparsity) * share),
    );
    const gradients = share > 0 ? this.gradients(context) : [];
    const scores = weights.map((weight, index) =>
      (gradients[index] ?? weight.detach()).maskedFill(staying[index], Infinity),
    );
    this.setMasks(this.largest(scores, sparsities), context);
    if (!this.momentumBufferReset) return;
    for (const weight of weights) {
      noGrad(() =>
        context.optimizer?.mapState(
          (values, name) => (/^(momentum_buffer|exp_avg)/.test(name) ? values.mul(weight.ne(0)) : values),
          weight,
        ),
      );
    }
  }
}
