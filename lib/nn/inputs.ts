import { describeValue, InputError } from '../common/errors.js';
import { checkOptions, mapKeys } from '../common/objects.js';
import { snakeCase } from '../common/spelling.js';
import type { Device } from '../tensor/device.js';
import { isTensor, Tensor } from '../tensor/tensor.js';
import type { Module } from './module.js';

/** A model's inputs: one tensor, several in order, or one object of named ones. */
export type Inputs = Tensor | readonly Tensor[] | Readonly<Record<string, Tensor>>;

/** The device of the model's first parameter, or the CPU. */
export function deviceOf(model: Module): Device {
  return model.parameters().at(0)?.device ?? 'cpu';
}

function isList(inputs: Inputs): inputs is readonly Tensor[] {
  return Array.isArray(inputs);
}

/** The same structure, with each tensor converted. `index` counts the tensors. */
export function mapInputs(inputs: Inputs, convert: (input: Tensor, index: number) => Tensor): Inputs {
  if (inputs instanceof Tensor) return convert(inputs, 0);
  if (isList(inputs)) return inputs.map(convert);
  return Object.fromEntries(
    Object.entries(inputs).map(([name, input], index) => [name, convert(input, index)]),
  );
}

/** An array is spread over `forward`'s parameters; a tensor or an object is its only argument. */
export function runModel(model: Module, inputs: Inputs): unknown {
  return isList(inputs) ? model.forward(...inputs) : model.forward(inputs);
}

/** A text model's inputs under Hugging Face's names, or a refusal that says how to make them. */
export function checkTextInputs(owner: string, given: unknown, names: readonly string[]): void {
  if (typeof given !== 'object' || given === null || Array.isArray(given) || given instanceof Promise) {
    throw new InputError(
      `${owner} takes { input_ids, ... }, but got ${describeValue(given)}. Make them with tokenizer.pad([await tokenizer.encode(text)]), or use a Pipeline.`,
    );
  }
  const inputs = mapKeys({ ...given }, snakeCase);
  checkOptions(owner, inputs, names);
  for (const [name, value] of Object.entries(inputs)) {
    if (value !== undefined && value !== null && !isTensor(value)) {
      throw new InputError(`${name} must be a tensor, but got ${describeValue(value)}.`);
    }
  }
}
