import type { DecoderFamily } from './family.js';
import { MISTRAL } from './mistral.js';

/** Phi-3 (Abdin et al., 2024): Mistral with its projections joined. */
export const PHI3: DecoderFamily = {
  ...MISTRAL,
  modelType: 'phi3',
  classPrefix: 'Phi3',
  defaults: { max_position_embeddings: 4096, original_max_position_embeddings: 4096, rms_norm_eps: 1e-5 },
  // Early releases had other names for LongRoPE.
  translate: (_, rope) =>
    rope.rope_type === 'su' || rope.rope_type === 'yarn' ? { rope: { ...rope, rope_type: 'longrope' } } : {},
  joinsProjections: true,
  turnsPartOfHeads: true,
};
