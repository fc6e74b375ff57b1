import { sparsityOf } from '../../algorithms/pruning/masks.js';
import { SLOTS } from '../../algorithms/quantization/attach.js';
import { sum } from '../../common/numbers.js';
import { prunableParameters } from '../../match/parameters.js';
import { splitName } from '../../nn/names.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { Modifier } from '../../schedule/modifier.js';

/** Logs each weight's sparsity, and the whole model's size, sparsity and quantized share. */
export class SparsificationLoggingModifier extends Modifier.with({
  /** Epochs between updates; -1 is every step. */
  updateFrequency: setting.epoch.default(1),
}) {
  /** @internal */
  override get turn(): number {
    return 3;
  }

  override update(context: ModifierContext): void {
    const { model } = context;
    const weights = prunableParameters(model);
    const size = (named: typeof weights): number => sum(named.map(([, weight]) => weight.numel()));
    const quantized = weights.filter(([name]) => SLOTS.weight in model.getSubmodule(splitName(name)[0]));
    for (const [name, weight] of weights) context.log(`sparsity/${name}`, () => sparsityOf(weight));
    context.log('model/parameters', size(model.namedParameters()));
    context.log('model/sparsity', () => sparsityOf(weights.map(([, weight]) => weight)));
    context.log('model/quantized', size(quantized) / Math.max(1, size(weights)));
  }
}
