import type { DecoderFamily } from './family.js';
import { QWEN2 } from './qwen2.js';

/** Qwen3 (Yang et al., 2025): each head's queries and keys are normalised. */
export const QWEN3: DecoderFamily = {
  ...QWEN2,
  modelType: 'qwen3',
  classPrefix: 'Qwen3',
  defaults: { ...QWEN2.defaults, head_dim: 128 },
  hasProjectionBias: false,
  normalizesHeads: true,
};
