import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { hadamard, widestHadamard } from '../../algorithms/calibration/hadamard.js';
import type { Tensor } from '../../tensor/tensor.js';
import { CalibratedModifier } from './calibrated.js';

const SEED = 0;

/** The base of modifiers that rotate a model's channels, which leaves its function as it is and makes it round better. */
export abstract class RotatingModifier extends CalibratedModifier.with({
  /** The kind of rotation. @default `hadamard` in SpinQuant, `random-hadamard` in QuIP */
  transformType: z.enum(['hadamard', 'random-hadamard']).optional(),
  /** The channels that are mixed with each other. @default the largest power of two that divides them */
  transformBlockSize: setting.count
    .refine((size) => widestHadamard(size) === size, 'must be a power of two')
    .optional(),
  /** Must be false. */
  randomize: z.literal(false).optional(),
  /** Must be false: no rotation is learned. */
  learnable: z.literal(false).optional(),
  /** Has no effect. */
  precision: z.string().optional(),
  /** Has no effect. */
  transformConfig: z.record(z.string(), z.json()).optional(),
}) {
  /** @internal */
  override readonly needsData: boolean = false;

  protected abstract readonly usualType: 'hadamard' | 'random-hadamard';

  override get calibrationBatches(): number {
    return 0;
  }

  protected blockSizeFor(width: number, size: number | undefined = this.transformBlockSize): number {
    if (size !== undefined && width % size !== 0) {
      this.fail(['transformBlockSize'], `'transform_block_size' must divide ${width} channels.`);
    }
    return size ?? widestHadamard(width);
  }

  protected matrixOf(size: number): Tensor {
    return hadamard(size, (this.transformType ?? this.usualType) === 'hadamard' ? undefined : SEED);
  }

  /** @internal */
  compress(): void {}
}
