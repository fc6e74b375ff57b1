/** The `params` for an encoder's blocks. */
export const ENCODER_WEIGHTS = "['re:.*layer.*(query|key|value|dense).weight']";

/** A modifier that prunes `params` to 90% at once. */
export const pruned90 = (params: string, maskType: string = 'unstructured'): string =>
  `!GMPruningModifier {params: ${params}, mask_type: ${maskType}, init_sparsity: 0.9, final_sparsity: 0.9, start_epoch: 0, end_epoch: 1, update_frequency: 1}`;

/** A modifier that quantizes weights and inputs to 8 bits. */
export const INT8 =
  '!QuantizationModifier {start_epoch: 0, quantize_embeddings: false, quantize_linear_activations: false, exclude_module_types: [LayerNorm]}';

/** The YAML text of a recipe with these modifiers. */
export const recipeOf = (modifiers: string[]): string =>
  `modifiers:\n${modifiers.map((line) => `- ${line}\n`).join('')}`;
