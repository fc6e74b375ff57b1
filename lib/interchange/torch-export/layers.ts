// The modules whose whole work is one call become our own layers, under their PyTorch names.
import { definedOnly } from '../../common/objects.js';
import { Dropout, ReLU, ReLU6 } from '../../nn/activations.js';
import type { ConvTransposeOptions } from '../../nn/functional.js';
import type { Module } from '../../nn/module.js';
import { Tensor } from '../../tensor/tensor.js';
import {
  batchNormOf,
  convolutionOf,
  embeddingOf,
  layerNormOf,
  linearOf,
  transposedConvolutionOf,
} from '../program/raised-layers.js';

/** A call's arguments by name: the module's own tensors and plain settings, and `undefined` for its input. */
type Args = Record<string, unknown>;

/** The module's class, and its tensors by their keys. */
export interface ModuleFacts {
  className: string;
  tensors: Record<string, Tensor>;
}

const BATCH_NORM_KEYS = ['weight', 'bias', 'running_mean', 'running_var', 'num_batches_tracked'];

function weighted(kind: string, args: Args, weight: Tensor, bias: Tensor | undefined): Module | undefined {
  const { stride, padding, dilation, groups, output_padding: outputPadding } = args;
  const geometry = definedOnly({ stride, padding, dilation, groups }) as ConvTransposeOptions;
  if (kind === 'linear' && weight.ndim === 2) return linearOf({ weight, bias });
  if (kind === 'layer_norm') return layerNormOf({ weight, bias }, Number(args.eps ?? 1e-5));
  if (kind === 'embedding' && !args.sparse && !args.scale_grad_by_freq) {
    return embeddingOf(weight, Number(args.padding_idx ?? -1) < 0 ? undefined : Number(args.padding_idx));
  }
  if (kind === 'conv_transpose2d' || (kind === 'convolution' && args.transposed && weight.ndim === 4)) {
    return transposedConvolutionOf(
      { weight, bias },
      { ...geometry, outputPadding: outputPadding as number[] | undefined },
    );
  }
  return /^conv([123]d|olution)$/.test(kind) && !args.transposed
    ? convolutionOf({ weight, bias }, geometry)
    : undefined;
}

/** Our layer for a call that this module made, if that does all that the call does and uses all of the module's tensors. */
export function layerFor(kind: string, args: Args, { className, tensors }: ModuleFacts): Module | undefined {
  const keys = Object.keys(tensors);
  const isOwn = (key: string): boolean => (args[key] ?? undefined) === tensors[key];
  if (keys.length === 0) {
    if (kind === 'dropout' && className === 'Dropout') return new Dropout(Number(args.p));
    if (kind === 'relu' && className === 'ReLU') return new ReLU();
    return kind === 'hardtanh' && className === 'ReLU6' ? new ReLU6() : undefined;
  }
  if (kind === 'batch_norm') {
    const { running_mean: mean, running_var: variance } = tensors;
    if (
      !mean ||
      !variance ||
      !keys.every((key) => BATCH_NORM_KEYS.includes(key)) ||
      !BATCH_NORM_KEYS.slice(0, 4).every(isOwn)
    ) {
      return undefined;
    }
    const options = { eps: Number(args.eps), momentum: Number(args.momentum) };
    return batchNormOf(
      { ...tensors, running_mean: mean, running_var: variance },
      options,
      Number(/^BatchNorm(\d)d$/.exec(className)?.[1] ?? 0),
    );
  }
  const isPlain = keys.every((key) => key === 'weight' || key === 'bias') && isOwn('weight') && isOwn('bias');
  return isPlain && tensors.weight instanceof Tensor
    ? weighted(kind, args, tensors.weight, tensors.bias)
    : undefined;
}
