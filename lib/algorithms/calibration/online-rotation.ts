// Rotations that cannot be folded into another layer, and so are done each time that a Linear runs.
import { intercept, type Interceptor } from '../../nn/hooks.js';
import { Module } from '../../nn/module.js';
import { Buffer } from '../../nn/parameter.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { rotated } from './hadamard.js';

/** Holds a matrix of ones and minus ones, under compressed-tensors' name for it. */
export class Rotation extends Module {
  weight: Buffer;

  constructor(matrix: Tensor) {
    super();
    this.weight = new Buffer(matrix);
  }

  /** @internal */
  override get isInternal(): boolean {
    return true;
  }

  forward(values: Tensor): Tensor {
    return rotated(values, this.weight);
  }
}

/** The names that a layer's rotations can have. */
export const ROTATION_KEYS = ['v_input', 'R4_input', 'u_output'] as const;

/** One of those. */
export type RotationKey = (typeof ROTATION_KEYS)[number];

/** A Linear, with the rotations that it may have. */
export type Rotated = Module & Partial<Record<RotationKey, Rotation>>;

const rotating: Interceptor<Rotated> = (layer, [input], next) => {
  const before = [layer.v_input, layer.R4_input].reduce(
    (values, rotation) => rotation?.forward(values) ?? values,
    asTensor(input),
  );
  const output = asTensor(next(before));
  return layer.u_output ? rotated(output, layer.u_output.weight.t()) : output;
};

/** True for a layer with any rotation. */
export const isRotated = (layer: Rotated): boolean => ROTATION_KEYS.some((key) => layer[key]);

/** Its hook is outside calibration's and the quantizers', so that those see rotated values. */
export function attachRotation(layer: Rotated, key: RotationKey, matrix: Tensor): void {
  if (!isRotated(layer)) intercept(layer, 'before', rotating);
  layer[key] = new Rotation(matrix);
}
