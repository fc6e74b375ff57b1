import type { DecoderFamily } from './family.js';
import { QWEN3 } from './qwen3.js';

/** Qwen3 with a mixture of experts in the layers that its config names. */
export const QWEN3_MOE: DecoderFamily = {
  ...QWEN3,
  modelType: 'qwen3_moe',
  classPrefix: 'Qwen3Moe',
  defaults: {
    max_position_embeddings: 32_768,
    num_experts_per_tok: 8,
    moe_intermediate_size: 768,
    sliding_window: 4096,
  },
  windowOf: (config) => (config.use_sliding_window ? config.sliding_window : undefined),
};
