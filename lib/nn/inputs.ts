import { mapValues } from '../common/objects.js';
import type { Device } from '../tensor/device.js';
import { Tensor } from '../tensor/tensor.js';
import type { Module } from './module.js';

/** A model's inputs: one tensor, several in order, or one object of named ones. */
export type Inputs = Tensor | readonly Tensor[] | Readonly<Record<string, Tensor>>;

export function deviceOf(model: Module): Device {
  return model.parameters().at(0)?.device ?? 'cpu';
}

export function mapInputs(inputs: Inputs, convert: (input: Tensor) => Tensor): Inputs {
  if (inputs instanceof Tensor) return convert(inputs);
  return Array.isArray(inputs) ? inputs.map(convert) : mapValues(inputs as Record<string, Tensor>, convert);
}

/** An array is spread over `forward`'s parameters; a tensor or an object is its only argument. */
export function runModel(model: Module, inputs: Inputs): unknown {
  return Array.isArray(inputs) ? model.forward(...(inputs as Tensor[])) : model.forward(inputs);
}
