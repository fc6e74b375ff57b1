import type { DecoderFamily } from './family.js';
import { LLAMA } from './llama.js';

/** Qwen2 (Yang et al., 2024): queries, keys and values have a bias. */
export const QWEN2: DecoderFamily = {
  ...LLAMA,
  modelType: 'qwen2',
  classPrefix: 'Qwen2',
  defaults: { max_position_embeddings: 32_768, max_window_layers: 28, sliding_window: 4096 },
  windowOf(config, layer) {
    const slides = config.layer_types
      ? config.layer_types[layer] === 'sliding_attention'
      : layer >= config.max_window_layers;
    return config.use_sliding_window && slides ? config.sliding_window : undefined;
  },
  hasProjectionBias: true,
};
