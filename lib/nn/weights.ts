import { product } from '../common/numbers.js';
import { empty, full } from '../tensor/create.js';
import type { Device } from '../tensor/device.js';
import type { DType } from '../tensor/dtype.js';
import { tidy } from '../tensor/scope.js';
import type { Shape } from '../tensor/tensor.js';
import { Parameter } from './parameter.js';

/** Where a layer creates its parameters. */
export interface Placement {
  dtype?: DType;
  device?: Device;
}

/** The keys of `Placement`. */
export const PLACEMENT = ['dtype', 'device'];

/** A parameter that is filled with one value. */
export function constantParameter(shape: Shape, value: number, { dtype, device }: Placement): Parameter {
  return tidy(() => new Parameter(full(shape, value, { dtype, device })));
}

/** PyTorch's default for linear and convolutional layers: uniform within `1 / sqrt(fan-in)`. */
export function weightAndBias(
  shape: Shape,
  outputs: number,
  { bias = true, dtype, device }: Placement & { bias?: boolean },
): [Parameter, Parameter | null] {
  const bound = 1 / Math.sqrt(Math.max(1, product(shape.slice(1))));
  const uniform = (size: Shape): Parameter =>
    tidy(() => new Parameter(empty(size, { dtype, device }).uniform_(-bound, bound)));
  return [uniform(shape), bias ? uniform([outputs]) : null];
}
