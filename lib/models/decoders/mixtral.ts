import type { DecoderFamily } from './family.js';
import { MISTRAL } from './mistral.js';

const NEWER_NAMES: Record<string, string> = {
  block_sparse_moe: 'mlp',
  w1: 'gate_proj',
  w3: 'up_proj',
  w2: 'down_proj',
};
const OLDER_NAMES = Object.fromEntries(Object.entries(NEWER_NAMES).map(([older, newer]) => [newer, older]));

function renamedBy(names: Record<string, string>): (name: string) => string {
  return (name) => name.replace(/\w+/g, (part) => (Object.hasOwn(names, part) ? names[part] : part));
}

/** Mixtral (Jiang et al., 2024): Mistral with a mixture of experts in every layer. */
export const MIXTRAL: DecoderFamily = {
  ...MISTRAL,
  modelType: 'mixtral',
  classPrefix: 'Mixtral',
  defaults: { max_position_embeddings: 131_072, rms_norm_eps: 1e-5, rope_theta: 1e6, num_local_experts: 8 },
  feedForwardNames: { gate: 'w1', up: 'w3', down: 'w2' },
  expertsName: 'block_sparse_moe',
  otherName: renamedBy(NEWER_NAMES),
  storedForm: { rename: renamedBy(OLDER_NAMES) },
  renormalizesExperts: () => true,
};
