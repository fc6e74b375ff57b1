// The changes that make one candidate of another. Each has its modifier, and they are stored as JSON.
import type { DynamicQuantization } from '../algorithms/quantization/dynamic.js';

/** One round's changes, and the training after them. */
export interface Move {
  quantization?: DynamicQuantization;
  /** How many heads, columns or channels stay, by the layer that reads them. */
  sizes?: Record<string, number>;
  removedBlocks?: string[];
  /** Pruned in blocks of four, to `BLOCK_SPARSITY`. */
  sparseLayers?: string[];
  /** Passes over the training data that its steps amount to. */
  epochs?: number;
  learningRate?: number;
}

/** Below this, the dense kernels are the faster ones. */
export const BLOCK_SPARSITY = 0.8;

/** A few words for people. */
export function describeMove({ quantization, sizes, removedBlocks = [], sparseLayers }: Move): string {
  const floats = quantization?.float_layers.length ? `, ${quantization.float_layers.length} in float` : '';
  const parts = [
    quantization && `int8${floats}`,
    quantization?.table_bits === 4 && '4-bit table',
    quantization?.weight_bits === 6 && '6-bit weights',
    sizes && 'thinned',
    removedBlocks.length > 0 && `${removedBlocks.length} fewer blocks`,
    sparseLayers && 'block-sparse',
  ];
  return parts.filter(Boolean).join(', ') || 'trained further';
}
