// Between a model's state dict and the tensors of its files, for models where the two differ.
import { abilitiesOf } from '../nn/abilities.js';
import type { Module } from '../nn/module.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { partOf, type StoredTensor, type StoredTensors } from './safetensors.js';

const FUSED_EXPERTS = /^(.*\.experts)\.(gate_up_proj|down_proj)$/;

/** transformers 5 can store all of a layer's experts as `[experts, outputs, inputs]`. */
function unfused(name: string, stored: StoredTensor): [string, StoredTensor][] {
  const [, owner, kind] = FUSED_EXPERTS.exec(name) ?? [];
  if (!owner || stored.shape.length !== 3) return [[name, stored]];
  const layers = kind === 'down_proj' ? [kind] : ['gate_proj', 'up_proj'];
  const count = stored.shape[0] * layers.length;
  const shape = [stored.shape[1] / layers.length, stored.shape[2]];
  return Array.from({ length: count }, (_, index) => [
    `${owner}.${Math.floor(index / layers.length)}.${layers[index % layers.length]}.weight`,
    partOf(stored, index, shape),
  ]);
}

function transposed(stored: StoredTensor): StoredTensor {
  return {
    dtype: stored.dtype,
    shape: stored.shape.toReversed(),
    read: () => tidy(() => stored.read().t().contiguous()),
  };
}

/** A file's tensors under the model's names, and in its layout. */
export function fromStoredForm(model: Module, tensors: StoredTensors): StoredTensors {
  const { storedForm: form } = abilitiesOf(model);
  if (!form) return tensors;
  const own: StoredTensors = new Map();
  for (const [given, stored] of [...tensors].flatMap(([name, tensor]) => unfused(name, tensor))) {
    const name = form.rename(given);
    if (name !== undefined) own.set(name, form.isTransposed(name) ? transposed(stored) : stored);
  }
  return own;
}

/** Tensors of a model's state dict, as its files hold them. */
export function toStoredForm(model: Module, tensors: Record<string, Tensor>): Record<string, Tensor> {
  const { storedForm: form } = abilitiesOf(model);
  return Object.fromEntries(
    Object.entries(tensors).map(([name, tensor]) => [
      name,
      form?.isTransposed(name) ? tensor.detach().t() : tensor,
    ]),
  );
}
