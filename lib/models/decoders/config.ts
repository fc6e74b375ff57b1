import { z } from 'zod';
import { isPlainObject } from '../../common/objects.js';
import type { Config } from '../../nn/heritage.js';
import * as setting from '../../recipe/settings.js';
import { readConfig, withoutNulls } from '../read-config.js';

const ropeSchema = z.object({
  rope_type: z.enum(['default', 'linear', 'dynamic', 'llama3', 'yarn']).default('default'),
  rope_theta: setting.positive.default(10_000),
  factor: setting.positive.default(1),
  original_max_position_embeddings: setting.count.optional(),
  low_freq_factor: setting.positive.default(1),
  high_freq_factor: setting.positive.default(4),
  beta_fast: setting.positive.default(32),
  beta_slow: setting.positive.default(1),
  attention_factor: setting.positive.optional(),
});

const decoderSchema = z.object({
  vocab_size: setting.count,
  hidden_size: setting.count,
  intermediate_size: setting.count,
  num_hidden_layers: setting.count,
  num_attention_heads: setting.count,
  num_key_value_heads: setting.count,
  head_dim: setting.count,
  hidden_act: z.literal('silu').optional(),
  max_position_embeddings: setting.count.default(2048),
  rms_norm_eps: setting.positive.default(1e-6),
  initializer_range: setting.positive.default(0.02),
  tie_word_embeddings: setting.flag.default(false),
  attention_bias: setting.flag.default(false),
  mlp_bias: setting.flag.default(false),
  sliding_window: setting.count.optional(),
  use_sliding_window: setting.flag.default(false),
  max_window_layers: setting.nonNegative.default(0),
  rope: ropeSchema,
  num_experts: setting.nonNegative.default(0),
  num_experts_per_tok: setting.count.default(2),
  moe_intermediate_size: setting.count.optional(),
  norm_topk_prob: setting.flag.default(false),
  decoder_sparse_step: setting.count.default(1),
  mlp_only_layers: z.array(setting.nonNegative).default([]),
});

/** A decoder's config.json, with its defaults. */
export type DecoderConfig = z.output<typeof decoderSchema>;

/** Reads config.json as transformers 4 and 5 write it. */
export function readDecoderConfig(stated: Config, familyDefaults: Config): DecoderConfig {
  const config = { ...familyDefaults, ...stated };
  const scalings: unknown[] = [config.rope_parameters, config.rope_scaling];
  const scaling = scalings.find(isPlainObject);
  const derived = {
    num_key_value_heads: config.num_attention_heads,
    head_dim: Number(config.hidden_size) / Number(config.num_attention_heads),
    num_experts: config.num_local_experts,
    rope: {
      ...withoutNulls({ rope_theta: config.rope_theta, rope_type: scaling?.type }),
      ...withoutNulls(scaling ?? {}),
    },
  };
  return readConfig(decoderSchema, { ...withoutNulls(derived), ...withoutNulls(config) });
}
