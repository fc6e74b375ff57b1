import type { DecoderFamily } from './family.js';

/** Llama (Touvron et al., 2023), which the other families start from. */
export const LLAMA: DecoderFamily = {
  kind: 'decoder',
  modelType: 'llama',
  classPrefix: 'Llama',
  defaults: {},
  hasProjectionBias: false,
  normalizesHeads: false,
  windowOf: (config, layer) =>
    config.use_sliding_window && layer >= config.max_window_layers ? config.sliding_window : undefined,
  feedForwardNames: { gate: 'gate_proj', up: 'up_proj', down: 'down_proj' },
  expertsName: 'mlp',
  renormalizesExperts: (config) => config.norm_topk_prob,
};
