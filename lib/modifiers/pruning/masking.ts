import { MaskSet, sparsityOf } from '../../algorithms/pruning/masks.js';
import { currentGroup } from '../../distributed/process-group.js';
import type { NamedParameter } from '../../match/parameters.js';
import type { Module } from '../../nn/module.js';
import type { SettingPath } from '../../recipe/read.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier, type ModifierState } from '../../schedule/modifier.js';
import type { Tensor } from '../../tensor/tensor.js';
import { type NamingOptions, parametersNamed } from '../parameter-modifier.js';

const SHADOW = 'shadow ';

/**
 * Holds masks, and applies them after every optimizer step. The weights themselves are zero, so
 * `forward`, ties, copies and files need to know nothing of masks.
 */
export abstract class MaskingModifier extends Modifier.with({
  /** Epochs between updates; -1 is every step. */
  updateFrequency: setting.epoch.default(-1),
}) {
  protected parameters: NamedParameter[] = [];
  protected masks: MaskSet = new MaskSet([]);
  /** Other state in a weight's shape, under a key that ends with the weight's name. */
  protected readonly shadows: Map<string, Tensor> = new Map();

  /** Chooses the parameters to mask, and starts with no masks. */
  protected hold(parameters: NamedParameter[]): void {
    this.parameters = parameters;
    this.masks = new MaskSet(parameters);
  }

  /** The names of the parameters that it prunes, once it is initialised. */
  get parameterNames(): string[] {
    return this.masks.parameters.map(([name]) => name);
  }

  override touches(): string[] {
    return this.parameterNames;
  }

  /** @internal */
  override narrow(parameter: Tensor, cut: (values: Tensor) => Tensor): void {
    const name = this.masks.parameters.find(([, weight]) => weight === parameter)?.[0];
    if (name === undefined) return;
    this.masks.narrow(name, cut);
    for (const [key, values] of this.shadows) {
      if (` ${key}`.endsWith(` ${name}`)) this.shadows.set(key, cut(values).keep());
    }
  }

  protected setMasks(masks: Tensor[], context: ModifierContext): void {
    // Other ranks may have other scores, from their own data or their own kind of CPU.
    if (context.optimizer) currentGroup().broadcast(masks);
    this.masks.set(masks);
    for (const [name, weight] of this.masks.parameters) {
      context.log(`sparsity/${name}`, () => sparsityOf(weight));
    }
  }

  applyMasks(copy: Module): void {
    this.masks.applyTo(copy);
  }

  /** @internal */
  override maskCopy(copy: Module): void {
    this.applyMasks(copy);
  }

  /** The parameters that the setting at `path` names, each once. */
  protected findParameters(
    model: Module,
    patterns: string | readonly string[],
    path: SettingPath,
    options?: NamingOptions,
  ): NamedParameter[] {
    return parametersNamed(model, patterns, (index, find) => this.blaming([...path, index], find), options);
  }

  override beforeStep({ optimizer }: ModifierContext): void {
    if (optimizer) this.masks.offerTo(optimizer);
  }

  override afterStep({ optimizer }: ModifierContext): void {
    this.masks.applyAfter(optimizer);
  }

  override finalize(_context: ModifierContext): void {
    this.masks.apply();
    this.masks.clear();
    this.shadows.clear();
  }

  override stateDict(): ModifierState {
    return {
      ...this.masks.stateDict(),
      ...Object.fromEntries([...this.shadows].map(([key, values]) => [SHADOW + key, values])),
    };
  }

  override loadStateDict(state: ModifierState): void {
    const tensors = state as Record<string, Tensor>;
    this.masks.loadStateDict(tensors);
    this.shadows.clear();
    for (const [key, values] of Object.entries(tensors)) {
      if (key.startsWith(SHADOW)) {
        this.shadows.set(key.slice(SHADOW.length), values.to(this.masks.weights[0].device).clone().keep());
      }
    }
  }
}
