import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import {
  canHaveTableOf,
  type DynamicQuantization,
  quantizeDynamically,
  wordTableOf,
} from '../../algorithms/quantization/dynamic.js';
import type { Json } from '../../common/objects.js';
import type { Module } from '../../nn/module.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { ModifierState } from '../../schedule/modifier.js';
import { LayerModifier } from '../layer-modifier.js';

/**
 * Has the runtime and the exports run the model in int8, with a scale for each output and each token, and so with no
 * calibration. The layers in `ignore` stay in float. `weight_bits: 6` makes the runtime's file a quarter smaller, at the same speed. With `table_bits: 4`, a text model's table of words is rounded,
 * and trains no further. With `code_bits` it is stored as codes instead, but for the rows in `common_words`.
 */
export class DynamicQuantizationModifier extends LayerModifier.with({
  /** Layers that stay in float. */
  ignore: z.array(setting.name).default([]),
  /** Bits for each weight in the runtime's file. */
  weightBits: z.literal([6, 8]).default(8),
  /** Bits for each value in a text model's table of words. */
  tableBits: z.literal([4, 8]).default(8),
  /** Bits for each value in a coded table of words. It takes the place of `table_bits`. */
  codeBits: z.literal([1, 2]).optional(),
  /** The ids of the tokens that a coded table keeps finer. */
  commonWords: z.array(z.int().nonnegative()).default([]),
  /** Layers whose weights have four bits in the runtime's file. */
  fourBitLayers: z.array(setting.name).default([]),
}) {
  private inFourBits: string[] = [];
  private thaw: (() => void) | undefined;

  private get wordBits(): DynamicQuantization['table_bits'] {
    return this.codeBits ?? this.tableBits;
  }

  override endedAt(): Record<string, Json> {
    return {};
  }

  override initialize({ model }: ModifierContext): void {
    this.found = this.findLayers(model, this.ignore, 'ignore').flat();
    this.inFourBits = this.findLayers(model, this.fourBitLayers, 'fourBitLayers')
      .flat()
      .map(([name]) => name);
    const isCoded = this.codeBits !== undefined;
    if (isCoded && this.tableBits !== 8) this.fail(['codeBits'], 'give either this or table_bits.');
    if (!canHaveTableOf(model, this.wordBits)) {
      const shape = isCoded ? 'with 2,048 rows or more and a width that 8 divides' : 'of an even width';
      this.fail(
        [isCoded ? 'codeBits' : 'tableBits'],
        `so few bits are for the table of words of a text encoder, ${shape}.`,
      );
    }
    const rows = isCoded ? wordTableOf(model).size(0) : 0;
    if (this.commonWords.some((id) => id >= rows) || 2 * this.commonWords.length > rows) {
      this.fail(
        ['commonWords'],
        'they must be ids of a table with code_bits, and fewer than half of its rows.',
      );
    }
  }

  private freezeTable(model: Module): void {
    if (this.wordBits === 8) return;
    const table = wordTableOf(model);
    const { requiresGrad } = table;
    table.requiresGrad = false;
    this.thaw = () => {
      table.requiresGrad ||= requiresGrad;
    };
  }

  override start({ model }: ModifierContext): void {
    quantizeDynamically(
      model,
      {
        float_layers: this.touches(),
        weight_bits: this.weightBits,
        table_bits: this.wordBits,
        ...(this.inFourBits.length > 0 && { four_bit_layers: this.inFourBits }),
      },
      this.commonWords,
    );
    this.freezeTable(model);
  }

  override finalize(): void {
    this.thaw?.();
  }

  override loadStateDict(_state: ModifierState, context: ModifierContext): void {
    this.start(context);
  }
}
