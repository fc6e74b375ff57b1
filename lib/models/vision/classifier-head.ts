import { type Quantizable, SLOTS } from '../../algorithms/quantization/attach.js';
import { InputError } from '../../common/errors.js';
import { hasClass } from '../../match/modules.js';
import { reorderOutputs } from '../../nn/class-names.js';
import { heritageOf } from '../../nn/heritage.js';
import { Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';

function headOf(model: Module): Quantizable | undefined {
  return model.modules().findLast((module) => hasClass(module, /^Linear$/));
}

/** The outputs of the model's last Linear layer, if it has one. */
export function classCountOf(model: Module): number | undefined {
  return headOf(model)?.weight?.size(0);
}

/** Gives the model's last Linear layer new weights for `count` classes, and no quantizers. */
export function replaceHead(model: Module, count: number): void {
  const head = headOf(model);
  if (!head?.weight) {
    throw new InputError(`The model has no Linear layer to replace with one for ${count} classes.`);
  }
  const { weight, bias } = new Linear(head.weight.size(1), count, {
    bias: Boolean(Reflect.get(head, 'bias')),
    dtype: head.weight.dtype,
  });
  Object.assign(head, { weight, bias }, head instanceof Linear ? { outFeatures: count } : {});
  for (const slot of Object.values(SLOTS)) Reflect.deleteProperty(head, slot);
  heritageOf(model).config = { ...heritageOf(model).config, num_labels: count };
}

/** Makes the model's class `i` what its class `order[i]` was. */
export function reorderClasses(model: Module, order: readonly number[]): void {
  const head = headOf(model);
  if (head) reorderOutputs(head, order);
}
