import { memberOf } from '../../common/errors.js';
import { isPlainObject } from '../../common/objects.js';
import { withoutNulls } from '../read-config.js';
import type { DecoderFamily } from './family.js';
import { LLAMA } from './llama.js';

const settingsIn = (given: unknown): Record<string, unknown> =>
  isPlainObject(given) ? withoutNulls({ rope_type: given.type, ...given }) : {};

/** Gemma 3's text model (Gemma Team, 2025): five layers with a window, then one without. */
export const GEMMA3: DecoderFamily = {
  ...LLAMA,
  modelType: 'gemma3_text',
  classPrefix: 'Gemma3',
  defaults: {
    vocab_size: 262_208,
    num_attention_heads: 8,
    num_key_value_heads: 4,
    head_dim: 256,
    query_pre_attn_scalar: 256,
    max_position_embeddings: 131_072,
    sliding_window: 4096,
    rope_theta: 1e6,
    rope_local_base_freq: 1e4,
    hidden_activation: 'gelu_pytorch_tanh',
    tie_word_embeddings: true,
  },
  translate: (config) => ({
    hidden_act: config.hidden_activation,
    rope: {
      rope_theta: config.rope_theta,
      ...settingsIn(memberOf(config.rope_parameters, 'full_attention')),
      ...settingsIn(config.rope_scaling),
    },
    local_rope: {
      rope_theta: config.rope_local_base_freq,
      ...settingsIn(memberOf(config.rope_parameters, 'sliding_attention')),
    },
  }),
  windowOf({ layer_types: types, sliding_window_pattern: period, sliding_window: window }, layer) {
    const slides = types ? types[layer] === 'sliding_attention' : (layer + 1) % period !== 0;
    return slides ? window : undefined;
  },
  normalizesHeads: true,
  hasSandwichNorms: true,
};
