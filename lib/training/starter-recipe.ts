// A commented first recipe for a model.
import { sparsityOf } from '../algorithms/pruning/masks.js';
import { InputError } from '../common/errors.js';
import { hasClass } from '../match/modules.js';
import { findParameters, type NamedParameter, prunableParameters } from '../match/parameters.js';
import { abilitiesOf, isInBlocks } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { splitName } from '../nn/names.js';

/** The flags of `recipe init`. */
export interface StarterOptions {
  sparsity?: number;
  quantize?: boolean;
  transfer?: boolean;
}

const DEFAULT_SPARSITY = 0.9;
const quoted = (text: string): string => JSON.stringify(text);

/** Embeddings, depthwise convolutions and the outermost layers cost much accuracy, and save little. */
function worthPruning(model: Module): NamedParameter[] {
  const layers = prunableParameters(model).filter(([name, weight]) => {
    const module = model.getSubmodule(splitName(name)[0]);
    return !hasClass(module, /^Embedding$/) && !(hasClass(module, /^Conv/) && weight.size(1) === 1);
  });
  if (abilitiesOf(model).blocks) return layers.filter(([name]) => isInBlocks(model, name));
  const all = prunableParameters(model).map(([name]) => name);
  const inner = layers.filter(([name, { ndim }]) => name !== all.at(-1) && !(name === all[0] && ndim > 2));
  return inner.length > 0 ? inner : layers;
}

/** One pattern for names that differ only in their numbers, where it matches nothing else. */
function patternsFor(model: Module, names: readonly string[]): string[] {
  const patterns = names.map((name) => {
    const pattern = `re:${name.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replace(/\d+/g, '\\d+')}$`;
    const matched = findParameters(model, pattern, 'weight');
    return matched.length > 1 && matched.every(([other]) => names.includes(other)) ? pattern : name;
  });
  return [...new Set(patterns)].map((pattern) =>
    /^[\w .:\\+$-]+$/.test(pattern) ? `'${pattern}'` : quoted(pattern),
  );
}

function oneShotRecipe({ sparsity = 0.5, quantize, transfer }: StarterOptions): string {
  if (transfer) {
    throw new InputError('A decoder is compressed in one shot, not fine-tuned. Leave --transfer out.');
  }
  const quantization = `
    # 8-bit weights and activations.
    QuantizationModifier:
      targets: [Linear]
      scheme: W8A8
      ignore: [lm_head]`;
  return `# Compresses in one shot: sparsetorch oneshot --model MODEL --recipe THIS_FILE --dataset TEXTS
# With no training after it, a decoder rarely survives much more than 50%.
sparsity: ${sparsity}

compression_stage:
  compression_modifiers:
    SparseGPTModifier:
      sparsity: eval(sparsity)
      ignore: [lm_head]${quantize ? quantization : ''}
`;
}

function pruningPart(model: Module, quantize: boolean): string {
  const layers = worthPruning(model);
  if (layers.length === 0) throw new InputError('The model has no Linear or convolution to prune.');
  const blocks = quantize && layers.every(([, weight]) => weight.size(1) % 4 === 0);
  return `  # Embeddings, depthwise convolutions and the outermost layers stay dense: they save little.
  # Pruning ends early, so that the model has time to recover.
  - !GlobalMagnitudePruningModifier
    params:
${patternsFor(
  model,
  layers.map(([name]) => name),
)
  .map((pattern) => `      - ${pattern}\n`)
  .join('')}    init_sparsity: eval(0.3 * sparsity)
    final_sparsity: eval(sparsity)
    start_epoch: eval(0.1 * num_epochs)
    end_epoch: eval(0.6 * num_epochs)
    update_frequency: eval(0.02 * num_epochs)
    mask_type: unstructured${blocks ? ' # block4 runs faster in int8, at some cost in accuracy' : ''}`;
}

const TRANSFER_PART = `  # What is zero in the checkpoint stays zero.
  - !ConstantPruningModifier
    params: __ALL_PRUNABLE__`;

const quantizationPart = (isText: boolean): string => `
quantization_modifiers:
  # Trains with 8-bit weights and activations at the end, and last with their ranges fixed.
  - !QuantizationModifier
    start_epoch: eval(0.8 * num_epochs)
    disable_quantization_observer_epoch: eval(0.95 * num_epochs)
    freeze_bn_stats_epoch: eval(0.95 * num_epochs)
${isText ? '    quantize_linear_activations: false\n    exclude_module_types: [LayerNorm]\n' : ''}`;

/** The YAML text of a first recipe for this model. */
export function starterRecipe(model: Module, options: StarterOptions): string {
  const { staging, maxTokens } = abilitiesOf(model);
  if (staging) return oneShotRecipe(options);
  const { sparsity = DEFAULT_SPARSITY, quantize = false, transfer = false } = options;
  if (transfer && sparsityOf(prunableParameters(model).map(([, weight]) => weight)) < 0.01) {
    throw new InputError(
      "--transfer keeps a pruned model's zeros, but this model is dense. Leave it out to prune.",
    );
  }
  const isText = maxTokens !== undefined;
  return `# ${transfer ? 'Fine-tunes a pruned model' : 'Prunes a trained model'}${quantize ? ', then quantizes it' : ''}.
# Change these here, or with --recipe-args. The schedule follows num_epochs.
num_epochs: 10
init_lr: ${isText ? '1.0e-4' : '1.0e-3'} # for AdamW
${transfer ? '' : `sparsity: ${sparsity}\n`}
training_modifiers:
  - !EpochRangeModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)

  - !LearningRateFunctionModifier
    start_epoch: 0
    end_epoch: eval(num_epochs)
    lr_func: ${isText ? 'linear' : 'cosine'}
    init_lr: eval(init_lr)
    final_lr: 0

pruning_modifiers:
${transfer ? TRANSFER_PART : pruningPart(model, quantize)}
${quantize ? quantizationPart(isText) : ''}`;
}
