import { z } from 'zod';
import { sparsityOf } from '../../algorithms/pruning/masks.js';
import {
  type Assessment,
  endToEnd,
  type GradientSource,
  mfacScores,
} from '../../algorithms/pruning/scorers.js';
import { parseDecimal } from '../../recipe/expression.js';
import * as setting from '../../recipe/settings.js';
import type { GradientNeed, ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { zerosLike } from '../../tensor/create.js';
import { tidy, untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { gradSamplerKwargs, NEEDS_SAMPLER, sampleGradients } from './gradient-samples.js';
import { GRADUAL_KEYS, gradualPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

const unused = z.json().optional();

/** Second-order pruning with large blocks of the Fisher matrix: WoodFisher, as M-FAC computes it (Frantar et al., 2021). */
export class MFACPruningModifier extends PruningModifier.with({
  ...GRADUAL_KEYS,
  /** Gradients in each estimate; or a map that gives the count from each sparsity on. */
  numGrads: z.union([setting.count, z.record(z.string(), setting.count)]).default(64),
  /** Is added to the Fisher matrix's diagonal, so that it can be inverted. */
  damp: setting.positive.default(1e-5),
  /** Weights whose interplay is estimated together; 0 or null is all of them. */
  fisherBlockSize: setting.numeric(z.number().int().min(0)).nullable().default(2000),
  /** Uses the latest training steps' gradients. @default where there is no sampler */
  useGradientBuffering: setting.flag.optional(),
  /** Its `batch_size` is that of each gradient. @default the Trainer's */
  gradSamplerKwargs,
  /** Has no effect. */
  gradsDevice: unused,
  /** Has no effect. */
  numPages: unused,
  /** Has no effect. */
  availableDevices: unused,
  /** Has no effect. */
  availableGpus: unused,
}) {
  /** The latest training steps' gradients, where there is no sampler. */
  private buffered: Tensor[] | undefined;

  protected plan(): PruningPlan {
    return gradualPlan(this);
  }

  /** A map says how many from each sparsity on. */
  private gradientsAt(sparsity: number): number {
    if (typeof this.numGrads === 'number') return this.numGrads;
    const levels = Object.entries(this.numGrads).sort(([a], [b]) => Number(a) - Number(b));
    return (levels.findLast(([level]) => Number(level) <= sparsity) ?? levels[0])[1];
  }

  private get mostGradients(): number {
    return typeof this.numGrads === 'number' ? this.numGrads : Math.max(...Object.values(this.numGrads));
  }

  override get gradientNeed(): GradientNeed | undefined {
    return this.useGradientBuffering
      ? undefined
      : { count: this.mostGradients, batchSize: this.gradSamplerKwargs?.batch_size };
  }

  protected override check(): void {
    super.check();
    const levels = typeof this.numGrads === 'number' ? [0] : Object.keys(this.numGrads).map(parseDecimal);
    if (!levels.includes(0) || levels.includes(undefined)) {
      this.fail(['numGrads'], "a map in 'num_grads' must go from sparsities, 0 among them, to counts.");
    }
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    const buffers = context.optimizer && (this.useGradientBuffering ?? !context.gradSampler);
    if (!buffers && !context.gradSampler) this.fail([], NEEDS_SAMPLER);
    if (buffers && this.initSparsity > 0 && this.startEpoch <= 0) {
      this.fail(
        ['startEpoch'],
        `before the first step there are no gradients to prune by. Start later, or pass gradSampler.`,
      );
    }
    this.buffered = buffers ? [] : undefined;
  }

  override beforeStep({ epoch }: ModifierContext): void {
    if (!this.buffered || (this.endEpoch >= 0 && epoch >= this.endEpoch)) {
      this.buffered?.splice(0);
      return;
    }
    const gradients = (): Tensor[] =>
      this.masks.weights.map((weight) => weight.scopedGrad() ?? zerosLike(weight));
    this.buffered.push(untracked(() => endToEnd(gradients()).keep()));
    if (this.buffered.length > this.mostGradients) this.buffered.shift()?.dispose();
  }

  protected override planSurgery(context: ModifierContext): Required<Assessment> {
    const { weights } = this.masks;
    const count = this.gradientsAt(sparsityOf(weights));
    const gradients: GradientSource = (use) => {
      if (!this.buffered) return sampleGradients(context, weights, { ...this.gradientNeed, count }, use);
      for (const gradient of this.buffered.slice(-count)) tidy(() => use([gradient]));
    };
    return mfacScores(weights, gradients, { damp: this.damp, blockSize: this.fisherBlockSize || Infinity });
  }

  /** @internal */
  override narrow(parameter: Tensor, cut: (values: Tensor) => Tensor): void {
    super.narrow(parameter, cut);
    if (this.buffered) this.fail([], 'buffered gradients do not survive thinning. Pass gradSampler.');
  }

  /** @internal */
  override get resumesBeforeStart(): boolean {
    return true;
  }

  override stateDict(): ModifierState {
    return { masks: super.stateDict(), buffered: this.buffered ?? null };
  }

  override loadStateDict(state: ModifierState): void {
    const { masks, buffered } = state as { masks: ModifierState; buffered: Tensor[] | null };
    super.loadStateDict(masks);
    this.buffered &&= (buffered ?? []).map((gradient) =>
      gradient.to(this.masks.weights[0].device).clone().keep(),
    );
  }
}
