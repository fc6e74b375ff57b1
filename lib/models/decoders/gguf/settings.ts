// Between config.json and GGUF's keys for an architecture.
import { InputError, printable } from '../../../common/errors.js';
import { range } from '../../../common/numbers.js';
import { definedOnly, type Json, mapKeys } from '../../../common/objects.js';
import type { GgufValue, TypedValue } from '../../../formats/gguf/types.js';
import type { StoredTensors } from '../../../formats/safetensors.js';
import type { Config } from '../../../runtime/format/config.js';
import { numbersOf } from '../../../tensor/tensor.js';
import type { DecoderConfig } from '../config.js';
import type { DecoderFamily } from '../family.js';
import { frequencies, gainOf, plainFrequencies, reachOf } from '../rotary.js';
import { ARCHITECTURES } from './names.js';

/** The tensors that divide each rotary pair's frequency. */
export const ROPE_TENSORS = {
  always: 'rope_freqs.weight',
  short: 'rope_factors_short.weight',
  long: 'rope_factors_long.weight',
};
/** llama.cpp scales attention by the model's width over its heads in a Gemma of this depth, and by a head's width in the others. */
const DEEPEST_GEMMA = 62;

const usualScalar = (depth: number, width: number, heads: number, headWidth: number): number =>
  depth === DEEPEST_GEMMA ? width / heads : headWidth;

/** The first layer with no window, counted from 1; a Gemma repeats that pattern. */
function windowPeriodOf(family: DecoderFamily, config: DecoderConfig): number {
  const first = range(config.num_hidden_layers).find((layer) => family.windowOf(config, layer) === undefined);
  return (first ?? config.num_hidden_layers) + 1;
}

/** The key of config.json that llama.cpp would not honour, if there is one. */
function unhonouredKey(family: DecoderFamily, config: DecoderConfig): string | undefined {
  const { rope, num_hidden_layers: depth, head_dim: headWidth, num_experts: experts } = config;
  const architecture = ARCHITECTURES[family.modelType];
  const isGemma = architecture === 'gemma3';
  const period = windowPeriodOf(family, config);
  const scalings = { llama: ['llama3', 'longrope', 'linear', 'yarn'], phi3: ['longrope'] }[architecture] ?? [
    'linear',
    'yarn',
  ];
  const isPlainYarn =
    rope.truncate &&
    rope.beta_fast === 32 &&
    rope.beta_slow === 1 &&
    gainOf(config) === 1 + 0.1 * Math.log(reachOf(config));
  const departures = {
    hidden_act: !(isGemma || architecture === 'gpt2' ? /^gelu_/ : /^(silu|swish)$/).test(config.hidden_act),
    attention_bias: config.attention_bias && architecture !== 'llama',
    mlp_bias: config.mlp_bias && (architecture !== 'llama' || experts > 0),
    scale_attn_weights: !config.scale_attn_weights,
    scale_attn_by_inverse_layer_idx: config.scale_attn_by_inverse_layer_idx,
    query_pre_attn_scalar:
      isGemma &&
      config.query_pre_attn_scalar !==
        usualScalar(depth, config.hidden_size, config.num_attention_heads, headWidth),
    layer_types:
      isGemma &&
      range(depth).some(
        (layer) => (family.windowOf(config, layer) === undefined) !== ((layer + 1) % period === 0),
      ),
    norm_topk_prob: experts > 0 && !family.renormalizesExperts(config),
    mlp_only_layers: experts > 0 && (config.mlp_only_layers.length > 0 || config.decoder_sparse_step > 1),
    head_dim: architecture === 'qwen2' && headWidth * config.num_attention_heads !== config.hidden_size,
    rope_scaling:
      !['default', 'dynamic', ...scalings].includes(rope.rope_type) ||
      (rope.rope_type === 'yarn' && !isPlainYarn) ||
      (config.local_rope?.rope_type ?? 'default') !== 'default',
  };
  return Object.entries(departures).find(([, departs]) => departs)?.[0];
}

function ropeTensorsOf(config: DecoderConfig, architecture: string): Record<string, number[]> {
  const {
    rope_type: type,
    rope_theta: theta,
    short_factor: short = [],
    long_factor: long = [],
  } = config.rope;
  if (type === 'longrope' && (architecture === 'phi3' || String(short) !== String(long))) {
    return { [ROPE_TENSORS.long]: long, [ROPE_TENSORS.short]: short };
  }
  if (type !== 'llama3' && type !== 'longrope') return {};
  const scaled = frequencies(config, 0);
  return {
    [ROPE_TENSORS.always]: plainFrequencies(theta, config.head_dim).map(
      (plain, pair) => plain / scaled[pair],
    ),
  };
}

/** GGUF's keys for a model, and the tensors that follow from its config. Refuses what llama.cpp would compute otherwise. */
export function ggufSettingsOf(
  family: DecoderFamily,
  config: DecoderConfig,
): { metadata: Record<string, TypedValue>; tensors: Record<string, number[]>; notes: string[] } {
  const key = unhonouredKey(family, config);
  if (key) {
    throw new InputError(
      `llama.cpp has no ${family.modelType} with this config.json's '${key}', so it would compute another model. Serve the checkpoint with transformers.`,
    );
  }
  const architecture = ARCHITECTURES[family.modelType];
  const { rope, head_dim: headWidth, num_experts: experts } = config;
  const inner = config.moe_intermediate_size ?? config.intermediate_size;
  const window = range(config.num_hidden_layers)
    .map((layer) => family.windowOf(config, layer))
    .find(Boolean);
  const isStretched = rope.rope_type === 'linear' || rope.rope_type === 'yarn';
  const when = (holds: boolean, keys: Record<string, TypedValue>): Record<string, TypedValue> =>
    holds ? keys : {};
  const own: Record<string, TypedValue> = {
    vocab_size: ['u32', config.vocab_size],
    block_count: ['u32', config.num_hidden_layers],
    context_length: ['u32', config.max_position_embeddings],
    embedding_length: ['u32', config.hidden_size],
    feed_forward_length: ['u32', config.intermediate_size],
    'attention.head_count': ['u32', config.num_attention_heads],
    [`attention.layer_norm${architecture === 'gpt2' ? '' : '_rms'}_epsilon`]: ['f32', config.rms_norm_eps],
    final_logit_softcapping: ['f32', config.final_logit_softcapping],
    ...when(architecture !== 'gpt2', {
      'attention.head_count_kv': ['u32', config.num_key_value_heads],
      'attention.key_length': ['u32', headWidth],
      'attention.value_length': ['u32', headWidth],
      'rope.dimension_count': ['u32', Math.floor(headWidth * rope.partial_rotary_factor)],
      'rope.freq_base': ['f32', rope.rope_theta],
      'rope.scaling.original_context_length': [
        'u32',
        rope.rope_type === 'llama3' ? undefined : rope.original_max_position_embeddings,
      ],
    }),
    ...when(isStretched, {
      'rope.scaling.type': ['string', rope.rope_type],
      'rope.scaling.factor': ['f32', reachOf(config)],
    }),
    ...when(rope.rope_type === 'longrope', { 'rope.scaling.attn_factor': ['f32', gainOf(config)] }),
    ...when(experts > 0, {
      expert_count: ['u32', experts],
      expert_used_count: ['u32', config.num_experts_per_tok],
      expert_feed_forward_length: ['u32', inner],
    }),
    ...when(architecture === 'phi3', { 'attention.sliding_window': ['u32', window ?? 0] }),
    ...when(architecture === 'gemma3', {
      'attention.sliding_window': ['u32', window],
      'attention.sliding_window_pattern': ['u32', windowPeriodOf(family, config)],
      'rope.freq_base_swa': ['f32', config.local_rope?.rope_theta],
    }),
  };
  const losesWindow =
    architecture !== 'gemma3' && window !== undefined && window < config.max_position_embeddings;
  return {
    metadata: {
      'general.architecture': ['string', architecture],
      ...mapKeys(own, (name) => `${architecture}.${name}`),
    },
    tensors: ropeTensorsOf(config, architecture),
    notes: losesWindow
      ? [
          `llama.cpp has no sliding window for ${family.modelType}, so its results differ beyond ${window} tokens`,
        ]
      : [],
  };
}

type Stated = (key: string) => Json | undefined;

function ropeScalingIn(stated: Stated, tensors: StoredTensors): Json {
  const [always, short = always, long = always] = Object.values(ROPE_TENSORS).map((name) => {
    const stored = tensors.get(name);
    return stored && numbersOf(stored.read());
  });
  const original = stated('rope.scaling.original_context_length') ?? stated('context_length') ?? null;
  if (short && long) {
    // LongRoPE with the same factors at any length is any fixed scaling, Llama 3's included.
    const factors = {
      short_factor: short,
      long_factor: long,
      attention_factor: stated('rope.scaling.attn_factor') ?? 1,
    };
    return {
      rope_type: 'longrope',
      factor: Number(stated('context_length')) / Number(original),
      original_max_position_embeddings: original,
      ...factors,
    };
  }
  const factor = stated('rope.scaling.factor') ?? stated('rope.scale_linear');
  const type = stated('rope.scaling.type') ?? 'linear';
  if (!factor || type === 'none') return null;
  return { rope_type: type, factor, ...(type === 'yarn' && { original_max_position_embeddings: original }) };
}

function rotaryConfig(modelType: string, stated: Stated, tensors: StoredTensors): Partial<Config> {
  const depth = Number(stated('block_count'));
  const width = Number(stated('embedding_length'));
  const heads = Number(stated('attention.head_count'));
  const headWidth = Number(stated('attention.key_length') ?? width / heads);
  const turned = Number(stated('rope.dimension_count') ?? headWidth);
  const window = stated('attention.sliding_window');
  const byFamily: Partial<Record<string, Partial<Config>>> = {
    llama: { attention_bias: tensors.has('blk.0.attn_q.bias'), mlp_bias: tensors.has('blk.0.ffn_up.bias') },
    mixtral: { num_local_experts: stated('expert_count') },
    qwen3_moe: {
      num_experts: stated('expert_count'),
      moe_intermediate_size: tensors.get('blk.0.ffn_up_exps.weight')?.shape[1],
      norm_topk_prob: true,
    },
    phi3: {
      original_max_position_embeddings: stated('rope.scaling.original_context_length'),
      sliding_window: window === 0 ? null : window,
    },
    gemma3_text: {
      sliding_window: window,
      sliding_window_pattern: window ? (stated('attention.sliding_window_pattern') ?? 6) : 1,
      rope_local_base_freq: stated('rope.freq_base_swa') ?? 10_000,
      query_pre_attn_scalar: usualScalar(depth, width, heads, headWidth),
      final_logit_softcapping: stated('final_logit_softcapping'),
    },
  };
  return {
    num_hidden_layers: depth,
    hidden_size: width,
    num_attention_heads: heads,
    head_dim: headWidth,
    intermediate_size: stated('feed_forward_length'),
    num_key_value_heads: stated('attention.head_count_kv') ?? heads,
    max_position_embeddings: stated('context_length'),
    rms_norm_eps: stated('attention.layer_norm_rms_epsilon'),
    rope_theta: stated('rope.freq_base') ?? 10_000,
    rope_scaling: ropeScalingIn(stated, tensors),
    partial_rotary_factor: turned === headWidth ? undefined : turned / headWidth,
    num_experts_per_tok: stated('expert_count') ? stated('expert_used_count') : undefined,
    ...byFamily[modelType],
  };
}

/** The config.json that a GGUF file amounts to. */
export function configOfGguf(
  metadata: ReadonlyMap<string, GgufValue>,
  tensors: StoredTensors,
  location: string,
): Config {
  const architecture = String(metadata.get('general.architecture'));
  const stated: Stated = (key) => metadata.get(`${architecture}.${key}`);
  const found = Object.keys(ARCHITECTURES).find((type) => ARCHITECTURES[type] === architecture);
  if (!found) {
    throw new InputError(
      `${location} has the architecture '${printable(architecture)}'. These are read: ${[...new Set(Object.values(ARCHITECTURES))].join(', ')}.`,
    );
  }
  const modelType = found === 'llama' && stated('expert_count') ? 'mixtral' : found;
  const gpt2 = {
    n_layer: stated('block_count'),
    n_embd: stated('embedding_length'),
    n_head: stated('attention.head_count'),
    n_inner: stated('feed_forward_length'),
    n_positions: stated('context_length'),
    layer_norm_epsilon: stated('attention.layer_norm_epsilon'),
  };
  return definedOnly({
    model_type: modelType,
    vocab_size: tensors.get('token_embd.weight')?.shape[0],
    tie_word_embeddings: !tensors.has('output.weight'),
    dtype: 'float32',
    ...(modelType === 'gpt2' ? gpt2 : rotaryConfig(modelType, stated, tensors)),
  });
}
