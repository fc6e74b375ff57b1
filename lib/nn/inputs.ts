import type { Device } from '../tensor/device.js';
import { Tensor } from '../tensor/tensor.js';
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
