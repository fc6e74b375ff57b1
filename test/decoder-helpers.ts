import fs from 'node:fs';
import path from 'node:path';
import { models, oneshot, randn, saveCheckpoint, tensor } from 'sparsetorch';
import { scratch, seeded } from './helpers.js';

export const MOE = {
  model_type: 'qwen3_moe',
  num_experts: 4,
  num_experts_per_tok: 2,
  moe_intermediate_size: 32,
  mlp_only_layers: [0],
};

export function tinyDecoder(config = {}, seed = 0) {
  const sizes = {
    vocab_size: 64,
    hidden_size: 32,
    intermediate_size: 64,
    num_hidden_layers: 2,
    num_attention_heads: 2,
  };
  return seeded(
    () => new models.CausalLM({ model_type: 'llama', initializer_range: 0.15, ...sizes, ...config }),
    seed,
  ).eval();
}

export function savedDecoder(config = {}, dtype = 'float32') {
  const folder = scratch();
  saveCheckpoint(tinyDecoder(config).to(dtype), folder);
  return folder;
}

/** Token ids of unequal lengths, from so few tokens that their order of use matters. */
export const dataset = [24, 24, 17, 24, 9, 24].map((length, row) =>
  Array.from({ length }, (_, at) => (7 * row + at * at) % 23),
);

export const logitsOf = (model) => model.forward(tensor([dataset[0]], { dtype: 'int64' })).logits;

/** The mapping dialect, from `SomeModifier: {...}` lines. */
export const stageOf = (...modifiers) =>
  `a_stage:\n  a_modifiers:\n${modifiers.map((line) => `    ${line}\n`).join('')}`;

export async function compress(model, modifiers, options = {}) {
  const outputDir = scratch();
  return {
    outputDir,
    ...(await oneshot({ model, recipe: stageOf(...modifiers), dataset, outputDir, ...options })),
  };
}

/** A config for each family, with what sets it apart. */
export const FAMILIES = {
  llama: { num_key_value_heads: 1, tie_word_embeddings: true },
  mistral: { model_type: 'mistral', num_key_value_heads: 2 },
  qwen2: { model_type: 'qwen2', num_key_value_heads: 2 },
  qwen3: { model_type: 'qwen3', num_key_value_heads: 2, head_dim: 64 },
  mixtral: { model_type: 'mixtral', num_key_value_heads: 2, num_local_experts: 4, router_jitter_noise: 0 },
  qwen3_moe: { ...MOE, num_key_value_heads: 2, mlp_only_layers: [], norm_topk_prob: true },
  gpt2: { model_type: 'gpt2', n_positions: 64, bos_token_id: 0, eos_token_id: 0 },
  gemma3_text: {
    model_type: 'gemma3_text',
    num_key_value_heads: 1,
    head_dim: 64,
    query_pre_attn_scalar: 64,
    sliding_window: 8,
    sliding_window_pattern: 2,
  },
  phi3: { model_type: 'phi3', pad_token_id: 0, eos_token_id: 0 },
};

/** GPT-2's letter for each byte. */
const BYTE_LETTERS = (() => {
  let unprintable = 0;
  const isPrintable = (byte) => (byte > 32 && byte < 127) || (byte > 160 && byte !== 173);
  return Array.from({ length: 256 }, (_, byte) =>
    String.fromCharCode(isPrintable(byte) ? byte : 256 + unprintable++),
  );
})();
const SPECIAL = ['<unk>', '<s>', '</s>', '<|turn|>'];
const framed = (id) => [{ SpecialToken: { id: '<s>', type_id: 0 } }, { Sequence: { id, type_id: 0 } }];

function tokenizerOf(usesPieces) {
  const space = usesPieces ? '▁' : 'Ġ';
  const merges = [`${space} t`, 'h e', `${space}t he`, 'i n', `${space} a`];
  const bytes = Array.from(
    { length: 256 },
    (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`,
  );
  const alphabet = usesPieces ? [...bytes, ...'▁abcdefghijklmnopqrstuvwxyz'] : BYTE_LETTERS;
  const tokens = [...SPECIAL, ...alphabet, ...merges.map((pair) => pair.replace(' ', ''))];
  const byteLevel = { type: 'ByteLevel', add_prefix_space: false, trim_offsets: true, use_regex: true };
  const spaces = [
    { type: 'Prepend', prepend: space },
    { type: 'Replace', pattern: { String: ' ' }, content: space },
  ];
  return {
    added_tokens: SPECIAL.map((content, id) => ({
      id,
      content,
      special: true,
      normalized: false,
      single_word: false,
      lstrip: false,
      rstrip: false,
    })),
    ...(usesPieces
      ? { normalizer: { type: 'Sequence', normalizers: spaces } }
      : { pre_tokenizer: byteLevel, decoder: byteLevel }),
    post_processor: {
      type: 'TemplateProcessing',
      single: framed('A'),
      pair: [...framed('A'), ...framed('B')],
      special_tokens: { '<s>': { id: '<s>', ids: [1], tokens: ['<s>'] } },
    },
    model: {
      type: 'BPE',
      vocab: Object.fromEntries(tokens.map((token, id) => [token, id])),
      merges,
      ...(usesPieces && { byte_fallback: true, unk_token: '<unk>' }),
    },
  };
}

export const CHAT_TEMPLATE =
  '{{ bos_token }}{% for m in messages %}<|turn|>{{ m.role }}: {{ m.content }}{{ eos_token }}{% endfor %}';

/** A saved decoder with a tokenizer of bytes, a chat template, and norms and biases that are not at their start. */
export function chatDecoder(config = {}, { usesPieces = false } = {}) {
  const folder = scratch();
  const model = tinyDecoder({
    vocab_size: 320,
    hidden_size: 128,
    intermediate_size: 256,
    initializer_range: 0.08,
    ...config,
  });
  seeded(() => {
    for (const parameter of model.parameters())
      if (parameter.ndim === 1) parameter.detach().add_(randn(parameter.shape).mul(0.2));
  });
  saveCheckpoint(model, folder);
  const files = {
    'tokenizer.json': tokenizerOf(usesPieces),
    'tokenizer_config.json': {
      bos_token: '<s>',
      eos_token: '</s>',
      unk_token: '<unk>',
      chat_template: CHAT_TEMPLATE,
    },
    'generation_config.json': { eos_token_id: [2, 3] },
  };
  for (const [name, contents] of Object.entries(files))
    fs.writeFileSync(path.join(folder, name), JSON.stringify(contents));
  return folder;
}

const FACTORS = Array.from({ length: 32 }, (_, pair) => 1 + pair / 4);

/** All that GGUF can hold: each family, and each way to scale positions. */
export const GGUF_CASES = {
  ...FAMILIES,
  biased: { attention_bias: true, mlp_bias: true },
  linear: { rope_scaling: { rope_type: 'linear', factor: 4 } },
  yarn: {
    ...FAMILIES.qwen2,
    max_position_embeddings: 256,
    rope_scaling: { rope_type: 'yarn', factor: 4, original_max_position_embeddings: 64 },
  },
  llama3: { rope_scaling: { rope_type: 'llama3', factor: 8, original_max_position_embeddings: 32 } },
  longrope: {
    ...FAMILIES.phi3,
    ...{ max_position_embeddings: 4096, original_max_position_embeddings: 1024 },
    rope_scaling: {
      type: 'longrope',
      short_factor: FACTORS,
      long_factor: FACTORS.map((factor) => 2 * factor),
    },
  },
};
