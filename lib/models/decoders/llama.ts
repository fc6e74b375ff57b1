import type { DecoderFamily } from './family.js';

/** Llama (Touvron et al., 2023), which the other families start from. */
export const LLAMA: DecoderFamily = {
  kind: 'decoder',
  modelType: 'llama',
  classPrefix: 'Llama',
  defaults: {},
  hasProjectionBias: false,
  normalizesHeads: false,
  windowOf: () => undefined,
  feedForwardNames: { gate: 'gate_proj', up: 'up_proj', down: 'down_proj' },
  expertsName: 'mlp',
  renormalizesExperts: (config) => config.norm_topk_prob,
};
