import { InputError, listSome, printable } from '../../../common/errors.js';
import { product } from '../../../common/numbers.js';
import { openGguf } from '../../../formats/gguf/read.js';
import { tokenizerFilesOf } from '../../../formats/gguf/tokenizer.js';
import { partOf, type StoredTensor, type StoredTensors } from '../../../formats/safetensors.js';
import { provenanceOf } from '../../../nn/provenance.js';
import { tidy } from '../../../tensor/scope.js';
import { CausalLM } from '../causal-lm.js';
import { ARCHITECTURES, type Conversion, conversionOf, ggufPlaceOf } from './names.js';
import { configOfGguf, ROPE_TENSORS } from './settings.js';

function converted(stored: StoredTensor, conversion: Conversion): StoredTensor {
  const { dtype, shape, blocks } = stored;
  return {
    dtype: conversion.keepsRows ? dtype : 'float32',
    shape,
    read: () => tidy(() => conversion.fromGguf(stored.read())),
    blocks:
      blocks && conversion.keepsRows
        ? { type: blocks.type, read: () => tidy(() => conversion.fromGguf(blocks.read())) }
        : undefined,
  };
}

/** A GGUF file's model on the meta device, with its tokenizer; and its weights, under the model's names. */
export function openGgufModel(location: string): { model: CausalLM; weights: StoredTensors } {
  const { metadata, tensors } = openGguf(location);
  const config = configOfGguf(metadata, tensors, location);
  // Else a damaged count would have us build layers without end.
  const counts = [
    config.num_hidden_layers ?? config.n_layer,
    config.num_experts ?? config.num_local_experts ?? 0,
  ].map(Number);
  const mostExperts = tensors.get('blk.0.ffn_up_exps.weight')?.shape[0] ?? 0;
  if (counts[0] > tensors.size || counts[1] > mostExperts) {
    throw new InputError(`${location} declares more layers than it has tensors for. Download it again.`);
  }
  const tokenizer = tokenizerFilesOf(metadata, location);
  const model = new CausalLM({ ...config, ...tokenizer.config }, { device: 'meta' }).eval();
  Object.assign(provenanceOf(model).files, tokenizer.files);

  const architecture = ARCHITECTURES[model.family.modelType];
  const unused = new Set([...tensors.keys()].filter((name) => !Object.values(ROPE_TENSORS).includes(name)));
  const weights: StoredTensors = new Map();
  for (const [name, { shape }] of model.namedParameters()) {
    const place = ggufPlaceOf(name, architecture);
    const whole = tensors.get(place.name);
    const wanted = place.expert === undefined ? shape : [model.settings.num_experts, ...shape];
    if (!whole || product(whole.shape) !== product(wanted) || whole.shape.at(-1) !== shape.at(-1)) {
      throw new InputError(
        `${location} has no tensor ${place.name} of shape [${wanted.join(', ')}], which its metadata calls for. Download it again.`,
      );
    }
    unused.delete(place.name);
    const stored = partOf(whole, place.expert ?? 0, shape);
    const conversion = conversionOf(place.name, architecture, model.settings.head_dim);
    weights.set(name, conversion ? converted(stored, conversion) : stored);
  }
  if (unused.size > 0) {
    throw new InputError(
      `${location} has tensors that a ${architecture} model has no place for: ${printable(listSome([...unused]))}.`,
    );
  }
  return { model, weights };
}
