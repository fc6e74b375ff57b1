import { call, recording } from '../tensor/dispatch.js';
import { tensorsIn } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { type HookHandle, intercept } from './hooks.js';
import type { Module } from './module.js';

const alias = (tensor: Tensor): Tensor => recording(undefined, () => call('alias', tensor));

/** Holds what goes into or comes out of some layers, during the model's latest forward pass. */
export class Taps {
  private readonly held: Map<Module, Tensor[]>;
  private readonly hooks: HookHandle[];

  constructor(
    model: Module,
    private readonly layers: readonly Module[],
    side: 'input' | 'output',
  ) {
    this.held = new Map(layers.map((layer) => [layer, []]));
    const tap = (layer: Module): HookHandle =>
      intercept(layer, 'after', (module, inputs, next) => {
        const output = next(...inputs);
        const [tensor] = tensorsIn(side === 'input' ? inputs : output);
        // Under a handle of its own, which outlives the model's scopes.
        if (tensor) this.held.get(module)?.push(alias(tensor).keep());
        return output;
      });
    const restart = intercept(model, 'before', (module, inputs, next) => {
      if (module === model) this.clear();
      return next(...inputs);
    });
    this.hooks = [restart, ...[...this.held.keys()].map(tap)];
  }

  private clear(): void {
    for (const tensors of this.held.values()) for (const tensor of tensors.splice(0)) tensor.dispose();
  }

  /** For each layer, a tensor for each time that it ran. */
  take(): Tensor[][] {
    const taken = this.layers.map((layer) => (this.held.get(layer) ?? []).map(alias));
    this.clear();
    return taken;
  }

  remove(): void {
    this.clear();
    this.held.clear();
    for (const hook of this.hooks) hook.remove();
  }
}
