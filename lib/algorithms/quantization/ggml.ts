// llama.cpp's block formats. native/kernels/ggml has their layouts.
import { keysOf } from '../../common/objects.js';
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The formats that can be written: a block's weights and bytes, the weights that share a step, and their bits. */
export const GGML_TYPES = {
  Q4_0: { weights: 32, bytes: 18, groupSize: 32, bits: 4, hasOffsets: false },
  Q4_1: { weights: 32, bytes: 20, groupSize: 32, bits: 4, hasOffsets: true },
  Q5_0: { weights: 32, bytes: 22, groupSize: 32, bits: 5, hasOffsets: false },
  Q8_0: { weights: 32, bytes: 34, groupSize: 32, bits: 8, hasOffsets: false },
  Q4_K: { weights: 256, bytes: 144, groupSize: 32, bits: 4, hasOffsets: true },
  Q5_K: { weights: 256, bytes: 176, groupSize: 32, bits: 5, hasOffsets: true },
  Q6_K: { weights: 256, bytes: 210, groupSize: 16, bits: 6, hasOffsets: false },
} as const;

/** The name of a format that can be written. */
export type GgmlType = keyof typeof GGML_TYPES;

/** All of those names. */
export const GGML_TYPE_NAMES = keysOf(GGML_TYPES);

/** The least and the greatest level of a format. */
export function ggmlLevels(type: GgmlType): { qmin: number; qmax: number } {
  const { bits, hasOffsets } = GGML_TYPES[type];
  if (hasOffsets) return { qmin: 0, qmax: 2 ** bits - 1 };
  return { qmin: type === 'Q8_0' ? -127 : -(2 ** (bits - 1)), qmax: 2 ** (bits - 1) - 1 };
}

/**
 * A matrix as rows of bytes. With `importance`, one for each column, the grids are fitted to keep the weighted squared
 * error low. Without, those of the formats with 32 weights span their blocks.
 */
export function packBlocks(weight: Tensor, type: GgmlType, importance?: Tensor): Tensor {
  // A column that never mattered in calibration may still matter a little.
  const shares = importance && importance.div(importance.mean().add(1e-30)).add(1e-6);
  return call('sparsetorch::ggml_pack', weight, type, shares, undefined);
}

/** A matrix, rounded to the grids that `blocks` have. */
export function repackBlocks(weight: Tensor, type: GgmlType, blocks: Tensor): Tensor {
  return call('sparsetorch::ggml_pack', weight, type, undefined, blocks);
}

/** The matrix that rows of blocks stand for. */
export function unpackBlocks(blocks: Tensor, type: string): Tensor {
  return call('sparsetorch::ggml_unpack', blocks, type);
}

/** Each group's step and offset, `[rows, groups]`. A step of 0 is made tiny, so that it can divide. */
export function gridsOf(blocks: Tensor, type: GgmlType): { step: Tensor; offset: Tensor } {
  const [step, offset] = call('sparsetorch::ggml_grids', blocks, type).unbind(2);
  return { step: step.maskedFill(step.eq(0), 1e-30), offset };
}
