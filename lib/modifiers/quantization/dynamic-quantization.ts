import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { canHaveFourBitTable, quantizeDynamically } from '../../algorithms/quantization/dynamic.js';
import { type Json, present } from '../../common/objects.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { Module } from '../../nn/module.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { asTensor } from '../../tensor/tensor.js';
import { LayerModifier } from '../layer-modifier.js';

/**
 * Has the runtime and the exports run the model in int8, with a scale for each output and each token, and so with no
 * calibration. The layers in `ignore` stay in float. `weight_bits: 6` makes the runtime's file a quarter smaller, at the same speed. With `table_bits: 4`, a text model's table of words is rounded
 * to four bits, and trains no further.
 */
export class DynamicQuantizationModifier extends LayerModifier.with({
  /** Layers that stay in float. */
  ignore: z.array(setting.name).default([]),
  /** Bits for each weight in the runtime's file. */
  weightBits: z.literal([6, 8]).default(8),
  /** Bits for each value in a text model's table of words. */
  tableBits: z.literal([4, 8]).default(8),
}) {
  private thaw: (() => void) | undefined;

  override endedAt(): Record<string, Json> {
    return {};
  }

  override initialize({ model }: ModifierContext): void {
    this.found = this.findLayers(model, this.ignore, 'ignore').flat();
    if (this.tableBits === 4 && !canHaveFourBitTable(model)) {
      this.fail(['tableBits'], 'four bits are for the table of words of a text encoder, of an even width.');
    }
  }

  private freezeTable(model: Module): void {
    if (this.tableBits !== 4) return;
    const table = asTensor(
      Reflect.get(model.getSubmodule(present(abilitiesOf(model).tables).words), 'weight'),
    );
    const { requiresGrad } = table;
    table.requiresGrad = false;
    this.thaw = () => {
      table.requiresGrad ||= requiresGrad;
    };
  }

  override start({ model }: ModifierContext): void {
    quantizeDynamically(model, {
      float_layers: this.touches(),
      weight_bits: this.weightBits,
      table_bits: this.tableBits,
    });
    this.freezeTable(model);
  }

  override finalize(): void {
    this.thaw?.();
  }

  override loadStateDict(_state: ModifierState, context: ModifierContext): void {
    this.start(context);
  }
}
