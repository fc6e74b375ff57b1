import { describeValue, InputError } from '../../common/errors.js';
import { sum } from '../../common/numbers.js';
import type { NamedParameter } from '../../match/parameters.js';
import type { Module } from '../../nn/module.js';
import type { Optimizer } from '../../optim/optimizer.js';
import { zerosLike } from '../../tensor/create.js';
import { call, invoke } from '../../tensor/dispatch.js';
import { noGrad, untracked } from '../../tensor/scope.js';
import { isTensor, type Tensor } from '../../tensor/tensor.js';

/** Zeroes `weight`, in place, wherever the bool `mask` is false. */
export function applyMask(weight: Tensor, mask: Tensor): void {
  noGrad(() => invoke('sparsetorch::apply_mask_', [weight, mask]));
}

/** The number of exact zeros. */
export function countZeros(tensor: Tensor): number {
  return untracked(() => call('sparsetorch::count_zeros', tensor).item());
}

/** The share of exact zeros in a tensor, or in several together. */
export function sparsityOf(tensors: Tensor | readonly Tensor[]): number {
  const all = [tensors].flat();
  if (!all.every(isTensor)) {
    throw new TypeError(`sparsityOf takes a tensor or a list of them, but got ${describeValue(tensors)}.`);
  }
  return sum(all.map(countZeros)) / Math.max(1, sum(all.map((tensor) => tensor.numel())));
}

/** The masks that one modifier holds over its parameters. */
export class MaskSet {
  private readonly masks = new Map<string, { weight: Tensor; mask: Tensor }>();

  constructor(readonly parameters: readonly NamedParameter[]) {}

  get weights(): Tensor[] {
    return this.parameters.map(([, weight]) => weight);
  }

  /** Takes one mask for each parameter, and applies them. */
  set(masks: readonly (Tensor | undefined)[]): void {
    this.clear();
    this.parameters.forEach(([name, weight], index) => {
      const given = masks[index];
      // A mask that keeps everything would cost a pass over the weight at every step.
      if (!given || countZeros(given) === 0) return;
      // In the weight's memory layout, which the tuned kernel needs.
      this.masks.set(name, {
        weight,
        mask: untracked(() => zerosLike(weight, { dtype: 'bool' }).copy_(given).keep()),
      });
    });
    this.apply();
  }

  narrow(name: string, cut: (mask: Tensor) => Tensor): void {
    const held = this.masks.get(name);
    if (held) held.mask = cut(held.mask).keep();
  }

  clear(): void {
    this.masks.clear();
  }

  apply(): void {
    for (const { weight, mask } of this.masks.values()) applyMask(weight, mask);
  }

  /** Lets the optimizer apply the masks in its own pass over the weights. */
  offerTo(optimizer: Optimizer): void {
    for (const { weight, mask } of this.masks.values()) optimizer.offeredMasks.set(weight, { mask });
  }

  /** Applies those that the optimizer's step has not. */
  applyAfter(optimizer: Optimizer | undefined): void {
    for (const { weight, mask } of this.masks.values()) {
      const offer = optimizer?.offeredMasks.get(weight);
      if (offer?.mask !== mask || offer.appliedAt !== weight.version()) applyMask(weight, mask);
    }
  }

  /** Applies the masks to the parameters of the same names in another model. */
  applyTo(copy: Module): void {
    const weights = new Map(copy.namedParameters({ removeDuplicate: false }));
    for (const [name, { mask }] of this.masks) {
      const weight = weights.get(name);
      if (!weight) {
        throw new InputError(
          `The model has no parameter '${name}' to mask. Pass a copy of the pruned model.`,
        );
      }
      applyMask(weight, mask);
    }
  }

  stateDict(): Record<string, Tensor> {
    return Object.fromEntries([...this.masks].map(([name, { mask }]) => [name, mask]));
  }

  loadStateDict(state: Readonly<Record<string, Tensor>>): void {
    this.set(this.parameters.map(([name]) => state[name]));
  }
}
