import { z } from 'zod';
import { LowRankFisher } from '../../algorithms/pruning/fisher.js';
import { sparsityOf } from '../../algorithms/pruning/masks.js';
import { singleSurgery } from '../../algorithms/pruning/surgeon.js';
import { parseDecimal } from '../../recipe/expression.js';
import * as setting from '../../recipe/settings.js';
import type { GradientNeed, ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { cat, stack, zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { gradSamplerKwargs, NEEDS_SAMPLER, sampleGradients } from './gradient-samples.js';
import { type PlannedSurgery, SecondOrderPruningModifier } from './second-order-pruning.js';

const joined = (tensors: readonly Tensor[]): Tensor =>
  cat(tensors.map((tensor) => tensor.detach().flatten()));
const unused = z.json().optional().describe('has no effect');

/** Second-order pruning with large blocks of the Fisher matrix: WoodFisher, as M-FAC computes it (Frantar et al., 2021). */
export class MFACPruningModifier extends SecondOrderPruningModifier.with({
  numGrads: z.union([setting.count, z.record(z.string(), setting.count)]).default(64),
  damp: setting.positive.default(1e-5),
  fisherBlockSize: setting.numeric(z.number().int().min(0)).nullable().default(2000),
  useGradientBuffering: setting.flag.optional(),
  gradSamplerKwargs,
  gradsDevice: unused,
  numPages: unused,
  availableDevices: unused,
  availableGpus: unused,
}) {
  /** The latest training steps' gradients, where there is no sampler. */
  private buffered: Tensor[] | undefined;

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
    if (!levels.includes(0) || levels.includes(undefined))
      this.fail(['numGrads'], "a map in 'num_grads' must go from sparsities, 0 among them, to counts.");
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    const buffers = context.optimizer && (this.useGradientBuffering ?? !context.gradSampler);
    if (!buffers && !context.gradSampler) this.fail([], NEEDS_SAMPLER);
    if (buffers && this.initSparsity > 0 && this.startEpoch <= 0)
      this.fail(
        ['startEpoch'],
        `before the first step there are no gradients to prune by. Start later, or pass gradSampler.`,
      );
    this.buffered = buffers ? [] : undefined;
  }

  override beforeStep({ epoch }: ModifierContext): void {
    if (!this.buffered || (this.endEpoch >= 0 && epoch >= this.endEpoch))
      return void this.buffered?.splice(0);
    const gradient = untracked(() =>
      joined(this.masks.weights.map((weight) => weight.scopedGrad() ?? zerosLike(weight))).keep(),
    );
    if (this.buffered.push(gradient) > this.mostGradients) this.buffered.shift()?.dispose();
  }

  /** Blocks run over the remaining weights of all parameters, end to end. */
  protected planSurgery(context: ModifierContext): PlannedSurgery {
    const { weights } = this.masks;
    const [all, count] = [joined(weights), this.gradientsAt(sparsityOf(weights))];
    const remaining = all.nonzero().flatten();
    const rows = (this.buffered ?? []).slice(-count).map((gradient) => gradient.indexSelect(0, remaining));
    if (!this.buffered)
      sampleGradients(context, weights, { ...this.gradientNeed, count }, (gradients) =>
        rows.push(joined(gradients).indexSelect(0, remaining).keep()),
      );
    const size = Math.min(this.fisherBlockSize || Infinity, remaining.numel());
    const surgery = singleSurgery(
      all.indexSelect(0, remaining),
      new LowRankFisher(stack(rows), size, this.damp),
    );
    for (const row of rows) row.dispose();

    const spread = (values: Tensor): Tensor[] =>
      call('index_copy_', zerosLike(all), 0, remaining, values.to(all.dtype))
        .split(weights.map((weight) => weight.numel()))
        .map((part, index) => part.reshape(weights[index].shape));
    return {
      saliencies: spread(surgery.saliency),
      compensate: (masks) =>
        spread(surgery.compensated(joined(masks).indexSelect(0, remaining))).forEach((values, index) =>
          weights[index].copy_(values),
        ),
    };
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
