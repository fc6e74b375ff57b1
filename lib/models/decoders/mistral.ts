import type { DecoderFamily } from './family.js';
import { LLAMA } from './llama.js';

/** Mistral (Jiang et al., 2023): every layer attends within a sliding window. */
export const MISTRAL: DecoderFamily = {
  ...LLAMA,
  modelType: 'mistral',
  classPrefix: 'Mistral',
  defaults: { sliding_window: 4096, max_position_embeddings: 131_072 },
  windowOf: (config) => config.sliding_window,
};
