import { loadState } from '../nn/load-state.js';
import type { Module } from '../nn/module.js';
import type { StoredTensors } from './safetensors.js';
import { attachSavedQuantizers, isTorchQatState, splitTorchQatState, unfuseBatchNorms } from './sparseml.js';
import { withoutWrapperPrefixes } from './weights.js';

/** How a file's tensors map onto a model's. */
export interface LoadPolicy {
  /** From a name in the file to the model's; `undefined` drops the tensor. */
  rename?: (name: string) => string | undefined;
  /** The model's tensors that keep their initial values, whatever the file has. */
  isFresh?: (name: string) => boolean;
  /** False loads the float weights alone. */
  keepsQuantization?: boolean;
}

/** Loads weights that were saved under wrappers, aliases or QAT names. A mismatch lists the keys. */
export function loadWeights(
  model: Module,
  saved: StoredTensors,
  { rename = (name) => name, isFresh = () => false, keepsQuantization = true }: LoadPolicy = {},
): void {
  const own = new Set([...model.namedState(), ...model.namedModules()].map(([name]) => name));
  const fitsAsIs = [...saved.keys()].every((name) => own.has(name));
  const unwrapped = fitsAsIs ? saved : withoutWrapperPrefixes(saved);
  const { weights, quantizers } =
    !fitsAsIs && isTorchQatState(unwrapped)
      ? splitTorchQatState(unwrapped)
      : { weights: unwrapped, quantizers: [] };

  const byAlias = new Map([...own].map((name) => [model.aliasOf(name), name]));
  const ownName = (name: string): string | undefined => {
    if (own.has(name)) return name;
    const [, conv, inside] = /^(.*)(\.bn\.\w+)$/.exec(name) ?? [];
    return byAlias.get(name) ?? (conv && byAlias.has(conv) ? `${byAlias.get(conv)}${inside}` : rename(name));
  };
  const renamed: StoredTensors = new Map();
  for (const [name, tensor] of weights) {
    const target = ownName(name);
    if (target !== undefined && !isFresh(target)) renamed.set(target, tensor);
  }
  // Files from before PyTorch 0.4.1 have no batch counts.
  loadState(
    model,
    fitsAsIs ? renamed : unfuseBatchNorms(model, renamed),
    true,
    (name) => isFresh(name) || name.endsWith('.num_batches_tracked'),
  );
  const kept = quantizers.filter(({ owner }) => !isFresh(`${ownName(owner)}.weight`));
  if (keepsQuantization && kept.length > 0) {
    attachSavedQuantizers(model, kept, (name) => ownName(name) ?? name);
  }
}
