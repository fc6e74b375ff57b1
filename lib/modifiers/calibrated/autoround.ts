import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import type { Block } from '../../algorithms/calibration/block.js';
import { observeWeights } from '../../algorithms/calibration/scales.js';
import { tuneRounding } from '../../algorithms/calibration/tuned-rounding.js';
import { warn } from '../../common/errors.js';
import { abilitiesOf } from '../../nn/abilities.js';
import type { ModifierContext } from '../../schedule/context.js';
import { QuantizingModifier } from './calibrated.js';

/** AutoRound (Cheng et al., 2024): learns each block's rounding and ranges by signed gradient descent. */
export class AutoRoundModifier extends QuantizingModifier.with({
  /** Steps for each block. */
  iters: setting.numeric(z.number().int().min(0)).default(200),
  /** Sequences in a step. */
  batchSize: setting.count.default(8),
  /** The size of a step. @default `1 / iters` */
  lr: setting.positive.optional(),
  /** Has no effect. */
  enableTorchCompile: setting.flag.optional(),
  /** Has no effect. */
  deviceIds: z.string().optional(),
  /** Has no effect. */
  disableOptRtn: setting.flag.optional(),
}) {
  /** @internal */
  get sequencesInBatch(): number {
    return this.batchSize;
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    if (!abilitiesOf(context.model).staging) this.fail([], 'it needs a language model.');
    if (
      this.groups.groups.some(
        ({ scheme }) => scheme.weight?.type === 'float' || scheme.weight?.strategy === 'block',
      )
    ) {
      this.fail(
        [],
        'it rounds to integers, by tensor, channel or group. For other schemes, use GPTQModifier.',
      );
    }
  }

  /** @internal */
  compress(block: Block): void {
    const named = this.layersToRound(block);
    if (named.length === 0) return;
    if (!block.isSequential) {
      if (named.length > 1) this.fail([], 'it works a block at a time. Use oneshot().');
      warn(`${this.type} tunes blocks only, so ${named[0][0]} is rounded plainly.`);
      return;
    }
    observeWeights(named, block);
    tuneRounding(
      block,
      named.map(([, layer]) => layer),
      this.iters,
      this.lr ?? 1 / this.iters,
    );
  }
}
