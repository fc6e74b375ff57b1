import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { InputError } from '../../common/errors.js';
import { isJsonObject } from '../../common/objects.js';
import type { Config } from '../../runtime/format/config.js';
import { readConfig, withoutNulls } from '../read-config.js';
import type { DecoderFamily } from './family.js';

const ropeSchema = z.object({
  rope_type: z.enum(['default', 'linear', 'dynamic', 'llama3', 'yarn', 'longrope']).default('default'),
  rope_theta: setting.positive.default(10_000),
  partial_rotary_factor: setting.fraction.default(1),
  factor: setting.positive.optional(),
  original_max_position_embeddings: setting.count.optional(),
  low_freq_factor: setting.positive.default(1),
  high_freq_factor: setting.positive.default(4),
  beta_fast: setting.positive.default(32),
  beta_slow: setting.positive.default(1),
  attention_factor: setting.positive.optional(),
  mscale: setting.nonNegative.optional(),
  mscale_all_dim: setting.nonNegative.optional(),
  truncate: setting.flag.default(true),
  short_factor: z.array(setting.positive).optional(),
  long_factor: z.array(setting.positive).optional(),
});

const decoderSchema = z.object({
  vocab_size: setting.count,
  hidden_size: setting.count,
  intermediate_size: setting.count,
  num_hidden_layers: setting.count,
  num_attention_heads: setting.count,
  num_key_value_heads: setting.count,
  head_dim: setting.count,
  hidden_act: z
    .enum(['silu', 'swish', 'gelu', 'gelu_new', 'gelu_fast', 'gelu_pytorch_tanh', 'relu'])
    .default('silu'),
  max_position_embeddings: setting.count.default(2048),
  rms_norm_eps: setting.positive.default(1e-6),
  initializer_range: setting.positive.default(0.02),
  tie_word_embeddings: setting.flag.default(false),
  attention_bias: setting.flag.default(false),
  mlp_bias: setting.flag.default(false),
  sliding_window: setting.count.optional(),
  use_sliding_window: setting.flag.default(false),
  max_window_layers: setting.nonNegative.default(0),
  layer_types: z.array(z.enum(['full_attention', 'sliding_attention'])).optional(),
  sliding_window_pattern: setting.count.default(6),
  rope: ropeSchema,
  /** For the layers with a window, where those have their own. */
  local_rope: ropeSchema.optional(),
  query_pre_attn_scalar: setting.positive.optional(),
  final_logit_softcapping: setting.positive.optional(),
  scale_attn_weights: setting.flag.default(true),
  scale_attn_by_inverse_layer_idx: setting.flag.default(false),
  // These would change the result in ways that no family here has.
  attn_logit_softcapping: z.never('must be null').optional(),
  use_bidirectional_attention: z.literal(false).optional(),
  add_cross_attention: z.literal(false).optional(),
  num_experts: setting.nonNegative.default(0),
  num_experts_per_tok: setting.count.default(2),
  moe_intermediate_size: setting.count.optional(),
  norm_topk_prob: setting.flag.default(false),
  decoder_sparse_step: setting.count.default(1),
  mlp_only_layers: z.array(setting.nonNegative).default([]),
});

/** A decoder's config.json, with its defaults. */
export type DecoderConfig = z.output<typeof decoderSchema>;

/** How positions turn queries and keys. */
export type RopeSettings = DecoderConfig['rope'];

/** The older `rope_scaling` wins over `rope_parameters`; the older keys beside them fill their gaps. */
function ropeIn(config: Config): Record<string, unknown> {
  const scaling =
    [config.rope_scaling, config.rope_parameters]
      .filter(isJsonObject)
      .find((given) => Object.keys(given).length > 0) ?? {};
  const { rope_theta, partial_rotary_factor, original_max_position_embeddings } = config;
  return {
    ...withoutNulls({ rope_theta, partial_rotary_factor, rope_type: scaling.type }),
    ...withoutNulls(scaling),
    ...withoutNulls({ original_max_position_embeddings }),
  };
}

function checkTogether({ rope, layer_types: types, ...sizes }: DecoderConfig, family: DecoderFamily): void {
  const refuse = (problem: string): never => {
    throw new InputError(`In config.json, ${problem}.`);
  };
  if (types && types.length !== sizes.num_hidden_layers) {
    refuse(`'layer_types' must have ${sizes.num_hidden_layers} entries, one for each layer`);
  }
  if (sizes.num_attention_heads % sizes.num_key_value_heads !== 0) {
    refuse("'num_key_value_heads' must divide 'num_attention_heads'");
  }
  if (rope.partial_rotary_factor !== 1 && !family.turnsPartOfHeads) {
    refuse(`'partial_rotary_factor' must be 1 for ${family.modelType}`);
  }
  const pairs = Math.floor((sizes.head_dim * rope.partial_rotary_factor) / 2);
  if (
    rope.rope_type === 'longrope' &&
    [rope.short_factor, rope.long_factor].some((list) => list?.length !== pairs)
  ) {
    refuse(`'short_factor' and 'long_factor' must have ${pairs} entries each`);
  }
}

/** Reads config.json as transformers 4 and 5 write it. */
export function readDecoderConfig(stated: Config, family: DecoderFamily): DecoderConfig {
  const config = { ...family.defaults, ...stated };
  const derived = {
    num_key_value_heads: config.num_attention_heads,
    head_dim: Number(config.hidden_size) / Number(config.num_attention_heads),
    num_experts: config.num_local_experts,
  };
  const rope = ropeIn(config);
  const translated = family.translate?.(config, rope) ?? {};
  const settings = readConfig(decoderSchema, {
    ...withoutNulls(derived),
    ...withoutNulls(config),
    rope,
    ...withoutNulls(translated),
  });
  checkTogether(settings, family);
  return settings;
}
