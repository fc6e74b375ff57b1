import type { DecoderFamily } from './family.js';
import { LLAMA } from './llama.js';

/** Qwen3 (Yang et al., 2025): each head's queries and keys are normalised. */
export const QWEN3: DecoderFamily = {
  ...LLAMA,
  modelType: 'qwen3',
  classPrefix: 'Qwen3',
  defaults: { max_position_embeddings: 32_768, max_window_layers: 28, head_dim: 128 },
  normalizesHeads: true,
};
