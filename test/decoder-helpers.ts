import { models, oneshot, saveCheckpoint, tensor } from 'sparsetorch';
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
