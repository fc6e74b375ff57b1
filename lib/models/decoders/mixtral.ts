import type { DecoderFamily } from './family.js';
import { MISTRAL } from './mistral.js';

/** Mixtral (Jiang et al., 2024): Mistral with a mixture of experts in every layer. */
export const MIXTRAL: DecoderFamily = {
  ...MISTRAL,
  modelType: 'mixtral',
  classPrefix: 'Mixtral',
  defaults: { max_position_embeddings: 131_072, rms_norm_eps: 1e-5, rope_theta: 1e6, num_local_experts: 8 },
  feedForwardNames: { gate: 'w1', up: 'w3', down: 'w2' },
  expertsName: 'block_sparse_moe',
  renormalizesExperts: () => true,
};
