import type { Module } from '../nn/module.js';
import { MaskSet, sparsityOf } from '../pruning/masks.js';
import * as setting from '../recipe/settings.js';
import type { Tensor } from '../tensor/tensor.js';
import type { ModifierContext } from './context.js';
import type { ModifierState } from './modifier.js';
import { ParameterModifier } from './parameter-modifier.js';

/**
 * Holds masks, and applies them after every optimizer step. The weights themselves are zero, so
 * `forward`, ties, copies and files need to know nothing of masks.
 */
export abstract class MaskingModifier extends ParameterModifier.with({
  updateFrequency: setting.epoch.default(-1),
}) {
  protected masks: MaskSet = new MaskSet([]);

  /** The names of the parameters that it prunes, once it is initialised. */
  get parameterNames(): string[] {
    return this.masks.parameters.map(([name]) => name);
  }

  protected setMasks(masks: Tensor[], context: ModifierContext): void {
    this.masks.set(masks);
    for (const [name, weight] of this.masks.parameters)
      context.log(`sparsity/${name}`, () => sparsityOf(weight));
  }

  applyMasks(copy: Module): void {
    this.masks.applyTo(copy);
  }

  override afterStep(): void {
    this.masks.apply();
  }

  override finalize(_context: ModifierContext): void {
    this.masks.apply();
    this.masks.clear();
  }

  override stateDict(): ModifierState {
    return this.masks.stateDict();
  }

  override loadStateDict(state: ModifierState): void {
    this.masks.loadStateDict(state as Record<string, Tensor>);
  }
}
