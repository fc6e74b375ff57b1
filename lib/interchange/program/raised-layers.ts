// Our own layers around a file's tensors, so that recipes, hooks and kernels take them as any other.
import { Conv1d, Conv2d, Conv3d, ConvTranspose2d } from '../../nn/convolution.js';
import type { ConvOptions, ConvTransposeOptions } from '../../nn/functional.js';
import { Embedding, Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { BatchNorm, BatchNorm1d, BatchNorm2d, BatchNorm3d, LayerNorm } from '../../nn/normalization.js';
import type { Tensor } from '../../tensor/tensor.js';

/** A layer's parameters. */
export interface Weighted {
  weight: Tensor;
  bias?: Tensor | null;
}

const UNFILLED = { device: 'meta' };

const filled = (layer: Module, { weight, bias = null }: Weighted): Module =>
  Object.assign(layer, { weight, bias });

/** The weight is `[outputs, inputs]`. */
export function linearOf(tensors: Weighted): Module {
  return filled(new Linear(tensors.weight.size(1), tensors.weight.size(0), UNFILLED), tensors);
}

/** The weight is `[rows, width]`. */
export function embeddingOf(weight: Tensor, paddingIdx?: number): Module {
  return Object.assign(new Embedding(weight.size(0), weight.size(1), { ...UNFILLED, paddingIdx }), {
    weight,
  });
}

/** Of one to three dimensions. */
export function convolutionOf(tensors: Weighted, geometry: ConvOptions): Module {
  const [outputs, inputs, ...kernel] = tensors.weight.shape;
  const Conv = [Conv1d, Conv2d, Conv3d][kernel.length - 1];
  return filled(
    new Conv(inputs * (geometry.groups ?? 1), outputs, kernel, { ...geometry, ...UNFILLED }),
    tensors,
  );
}

/** Of two dimensions. */
export function transposedConvolutionOf(tensors: Weighted, geometry: ConvTransposeOptions): Module {
  const [inputs, outputs, ...kernel] = tensors.weight.shape;
  return filled(
    new ConvTranspose2d(inputs, outputs * (geometry.groups ?? 1), kernel, { ...geometry, ...UNFILLED }),
    tensors,
  );
}

/** Over as many last dimensions as its weight has. */
export function layerNormOf(tensors: Weighted, eps: number): Module {
  return filled(new LayerNorm(tensors.weight.shape, { eps, ...UNFILLED }), tensors);
}

/** For a file that does not give its input's rank. */
class BatchNormNd extends BatchNorm {
  protected readonly inputRanks: readonly number[] = [2, 3, 4, 5];
}

/** `dims` counts the input's dimensions after its channels, if they are known. */
export function batchNormOf(
  tensors: Partial<Weighted> & Record<'running_mean' | 'running_var', Tensor>,
  options: { eps: number; momentum: number },
  dims: number = 0,
): Module {
  const Norm = [BatchNormNd, BatchNorm1d, BatchNorm2d, BatchNorm3d].at(dims) ?? BatchNormNd;
  return Object.assign(new Norm(tensors.running_mean.numel(), { ...options, affine: false }), tensors);
}
