import { layersOf, type Quantizable, SLOTS } from '../../algorithms/quantization/attach.js';
import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import type { StoredTensors } from '../../formats/safetensors.js';
import { hasClass } from '../../match/modules.js';
import { abilitiesOf } from '../../nn/abilities.js';
import { reorderOutputs } from '../../nn/class-names.js';
import type { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { provenanceOf } from '../../nn/provenance.js';
import { weightAndBias } from '../../nn/weights.js';

const HEAD_LAYER = /^(Linear|Conv[123]d)$/;

/** The layer that gives the classes. Where the model does not say, its last Linear, or else its last convolution. */
export function headOf(model: Module): Quantizable | undefined {
  const { head } = abilitiesOf(model);
  const candidates = head === undefined ? model.modules() : [model.getSubmodule(head)];
  return [/^Linear$/, HEAD_LAYER]
    .flatMap((kind) => candidates.findLast((module) => hasClass(module, kind)) ?? [])
    .at(0);
}

/** The outputs of the model's head, if it has one. */
export function classCountOf(model: Module): number | undefined {
  return abilitiesOf(model).addHead ? 0 : headOf(model)?.weight?.size(0);
}

function resize(layer: Quantizable, count: number): void {
  const { shape, dtype } = present(layer.weight);
  const [weight, bias] = weightAndBias(shape.with(0, count), count, {
    bias: Boolean(Reflect.get(layer, 'bias')),
    dtype,
  });
  const sizes = ['outFeatures', 'outChannels'].filter((key) => key in layer).map((key) => [key, count]);
  Object.assign(layer, { weight, bias }, Object.fromEntries(sizes));
  for (const slot of Object.values(SLOTS)) Reflect.deleteProperty(layer, slot);
}

/** Gives the model's head new weights for `count` classes, and no quantizers. */
export function replaceHead(model: Module, count: number): void {
  abilitiesOf(model).addHead?.(count);
  const head = headOf(model);
  if (!head?.weight) {
    throw new InputError(
      `The model does not end in a Linear layer or a convolution, which could be replaced for ${count} classes.`,
    );
  }
  resize(head, count);
  // The old head's names would mislabel the new one's classes.
  const { id2label: _names, label2id: _numbers, ...config } = provenanceOf(model).config ?? {};
  provenanceOf(model).config = { ...config, num_labels: count };
}

/** Makes room for a checkpoint's head of `count` classes, in whichever layer it has them. */
export function restoreHead(model: Module, count: number, stored: StoredTensors): void {
  for (const [name, layer] of layersOf(model)) {
    const [outputs] = stored.get(joinName(name, 'weight'))?.shape ?? [];
    if (hasClass(layer, HEAD_LAYER) && outputs === count && layer.weight?.size(0) !== count) {
      resize(layer, count);
    }
  }
}

/** Makes the model's class `i` what its class `order[i]` was. */
export function reorderClasses(model: Module, order: readonly number[]): void {
  const head = headOf(model);
  if (head) reorderOutputs(head, order);
}
