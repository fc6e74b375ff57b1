import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { isPlainObject } from '../../common/objects.js';
import type { Config } from '../../nn/heritage.js';
import * as setting from '../../recipe/settings.js';

/** By `model_type`, the start of Hugging Face's class names. */
export const DECODER_FAMILIES = {
  llama: 'Llama',
  mistral: 'Mistral',
  qwen2: 'Qwen2',
  qwen3: 'Qwen3',
  mixtral: 'Mixtral',
  qwen3_moe: 'Qwen3Moe',
};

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
  model_type: z.enum(Object.keys(DECODER_FAMILIES) as (keyof typeof DECODER_FAMILIES)[]),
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

/** What transformers assumes where a config.json is silent. */
const FAMILY_DEFAULTS: Record<string, Config> = {
  mistral: { sliding_window: 4096, max_position_embeddings: 131_072 },
  qwen2: { max_position_embeddings: 32_768, max_window_layers: 28 },
  qwen3: { max_position_embeddings: 32_768, max_window_layers: 28, head_dim: 128 },
  mixtral: { max_position_embeddings: 131_072, rms_norm_eps: 1e-5, rope_theta: 1e6, num_local_experts: 8 },
  qwen3_moe: { max_position_embeddings: 32_768, num_experts_per_tok: 8, moe_intermediate_size: 768 },
};

export type DecoderConfig = z.output<typeof decoderSchema>;

export function isDecoderConfig({ model_type: type }: Config): boolean {
  return typeof type === 'string' && Object.hasOwn(DECODER_FAMILIES, type);
}

/** Reads config.json as transformers 4 and 5 write it. */
export function readDecoderConfig(stated: Config): DecoderConfig {
  const config = { ...FAMILY_DEFAULTS[stated.model_type as string], ...stated };
  const present = (given: object): Record<string, unknown> =>
    Object.fromEntries(Object.entries(given).filter(([, value]) => value !== null && value !== undefined));
  const scaling = [config.rope_parameters, config.rope_scaling].find(isPlainObject) as Config | undefined;
  const derived = {
    num_key_value_heads: config.num_attention_heads,
    head_dim: Number(config.hidden_size) / Number(config.num_attention_heads),
    num_experts: config.num_local_experts,
    rope: {
      ...present({ rope_theta: config.rope_theta, rope_type: scaling?.type }),
      ...present(scaling ?? {}),
    },
  };
  return setting.validate(decoderSchema, { ...present(derived), ...present(config) }, ({ message }) => {
    throw new InputError(`In config.json, ${message}`);
  });
}
