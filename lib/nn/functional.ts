// Stateless forms of the layers. Each is torch.nn.functional's function of that name.
import { InputError } from '../common/errors.js';
import { checkBetween } from '../common/numbers.js';
import { checkOptions, toList } from '../common/objects.js';
import type { Dims } from '../tensor/arithmetic.js';
import { ones } from '../tensor/create.js';
import { call, isRecording } from '../tensor/dispatch.js';
import { hasTunedKernels } from '../tensor/native.js';
import { tidy } from '../tensor/scope.js';
import type { Shape, Tensor } from '../tensor/tensor.js';

export * from './loss-functions.js';

type Optional = Tensor | null;

/** By default: stride 1, no padding, dilation 1, one group. */
export interface ConvOptions {
  stride?: Dims;
  padding?: Dims | 'same' | 'valid';
  dilation?: Dims;
  groups?: number;
}

/** `outputPadding` (0) adds to one side of the output. */
export interface ConvTransposeOptions extends ConvOptions {
  padding?: Dims;
  outputPadding?: Dims;
}

/** By default: no padding, and output sizes rounded down. */
export interface PoolOptions {
  /** The kernel's size by default. */
  stride?: Dims;
  padding?: Dims;
  ceilMode?: boolean;
}

/** Give `size` or `scaleFactor`. `mode` is `'nearest'` by default. */
export interface InterpolateOptions {
  size?: Dims;
  scaleFactor?: Dims;
  mode?: 'nearest' | 'bilinear';
  alignCorners?: boolean;
}

/** By default: no mask, no dropout, and a scale of `1 / sqrt(width)`. */
export interface AttentionOptions {
  /** Booleans that are true where attention is allowed, or floats to add to the scores. */
  attnMask?: Optional;
  dropoutP?: number;
  isCausal?: boolean;
  scale?: number;
}

/** Our operator of this name, which trains faster where it can. Captured graphs keep libtorch's. */
function tuned(name: string): string {
  return isRecording() ? name : `sparsetorch::${name}`;
}

/** `input @ weight.T + bias`. */
export function linear(input: Tensor, weight: Tensor, bias?: Optional): Tensor {
  return call(tuned('linear'), input, weight, bias);
}

function convolve(
  name: string,
  tensors: [Tensor, Tensor, Optional | undefined],
  options: ConvOptions,
): Tensor {
  checkOptions(name, options, ['stride', 'padding', 'dilation', 'groups']);
  const { stride, padding, dilation, groups } = options;
  const numbered = name === 'conv2d' ? tuned(name) : name;
  return call(
    typeof padding === 'string' ? `${name}.padding` : numbered,
    ...tensors,
    stride,
    padding,
    dilation,
    groups,
  );
}

/** From `[N, C, L]` to `[N, out, L']`, with a weight `[out, C / groups, k]`. */
export function conv1d(input: Tensor, weight: Tensor, bias?: Optional, options: ConvOptions = {}): Tensor {
  return convolve('conv1d', [input, weight, bias], options);
}

/** From `[N, C, H, W]` to `[N, out, H', W']`, with a weight `[out, C / groups, kH, kW]`. */
export function conv2d(input: Tensor, weight: Tensor, bias?: Optional, options: ConvOptions = {}): Tensor {
  return convolve('conv2d', [input, weight, bias], options);
}

/** From `[N, C, D, H, W]` to `[N, out, D', H', W']`, with a weight `[out, C / groups, kD, kH, kW]`. */
export function conv3d(input: Tensor, weight: Tensor, bias?: Optional, options: ConvOptions = {}): Tensor {
  return convolve('conv3d', [input, weight, bias], options);
}

/** The transpose of `conv2d`, with a weight `[C, out / groups, kH, kW]`. */
export function convTranspose2d(
  input: Tensor,
  weight: Tensor,
  bias?: Optional,
  options: ConvTransposeOptions = {},
): Tensor {
  checkOptions('convTranspose2d', options, ['stride', 'padding', 'outputPadding', 'dilation', 'groups']);
  const { stride, padding, outputPadding, groups, dilation } = options;
  return call(
    'conv_transpose2d.input',
    input,
    weight,
    bias,
    stride,
    padding,
    outputPadding,
    groups,
    dilation,
  );
}

/** `weight[indices]`, from `[...]` to `[..., width]`. Row `paddingIdx` gets no gradient. */
export function embedding(indices: Tensor, weight: Tensor, options: { paddingIdx?: number } = {}): Tensor {
  checkOptions('embedding', options, ['paddingIdx']);
  return call('embedding', weight, indices, options.paddingIdx);
}

/** The largest value of each window of `[N, C, H, W]`. */
export function maxPool2d(
  input: Tensor,
  kernelSize: Dims,
  options: PoolOptions & { dilation?: Dims } = {},
): Tensor {
  checkOptions('maxPool2d', options, ['stride', 'padding', 'dilation', 'ceilMode']);
  const { stride = kernelSize, padding, dilation, ceilMode } = options;
  // A window could then hold nothing but padding, and libtorch's backward pass writes out of bounds.
  if (Math.max(...toList(dilation ?? 1)) > Math.min(input.size(-2), input.size(-1))) {
    throw new InputError(
      `maxPool2d: the dilation ${String(dilation)} is larger than the input, a ${String(input)}.`,
    );
  }
  return call('max_pool2d', input, kernelSize, stride, padding, dilation, ceilMode);
}

/** The mean of each window of `[N, C, H, W]`. Padding counts, unless `countIncludePad` is false. */
export function avgPool2d(
  input: Tensor,
  kernelSize: Dims,
  options: PoolOptions & { countIncludePad?: boolean } = {},
): Tensor {
  checkOptions('avgPool2d', options, ['stride', 'padding', 'ceilMode', 'countIncludePad']);
  const { stride = kernelSize, padding, ceilMode, countIncludePad } = options;
  return call('avg_pool2d', input, kernelSize, stride, padding, ceilMode, countIncludePad);
}

/** Averages `[N, C, H, W]` down to this height and width. */
export function adaptiveAvgPool2d(input: Tensor, outputSize: Dims): Tensor {
  return call('adaptive_avg_pool2d', input, outputSize);
}

/** Resizes `[N, C, H, W]` to `size`, or by `scaleFactor`. */
export function interpolate(input: Tensor, options: InterpolateOptions): Tensor {
  checkOptions('interpolate', options, ['size', 'scaleFactor', 'mode', 'alignCorners']);
  const { mode = 'nearest', alignCorners = false } = options;
  const size = typeof options.size === 'number' ? [options.size, options.size] : options.size;
  const scale =
    typeof options.scaleFactor === 'number'
      ? [options.scaleFactor, options.scaleFactor]
      : options.scaleFactor;
  if (mode === 'nearest') return call('upsample_nearest2d.vec', input, size, scale);
  if (mode === 'bilinear') return call('upsample_bilinear2d.vec', input, size, alignCorners, scale);
  throw new InputError("interpolate's mode must be 'nearest' or 'bilinear'.");
}

/** `padding` holds (before, after) pairs, starting from the last dimension. */
export function pad(
  input: Tensor,
  padding: Shape,
  options: { mode?: 'constant' | 'reflect' | 'replicate'; value?: number } = {},
): Tensor {
  checkOptions('pad', options, ['mode', 'value']);
  return call('pad', input, padding, options.mode, options.value);
}

/** `(x - mean) / sqrt(var + eps) * weight + bias` for each channel of `[N, C, ...]`. `eps` 1e-5, `momentum` 0.1. */
export function batchNorm(
  input: Tensor,
  runningMean: Optional,
  runningVar: Optional,
  options: { weight?: Optional; bias?: Optional; training?: boolean; momentum?: number; eps?: number } = {},
): Tensor {
  checkOptions('batchNorm', options, ['weight', 'bias', 'training', 'momentum', 'eps']);
  const { weight, bias, training = false, momentum = 0.1, eps = 1e-5 } = options;
  if (training && input.numel() === input.size(1)) {
    throw new InputError(
      `Batch norm needs more than one value a channel to train, but got shape [${input.shape.join(', ')}]. ` +
        'Use a larger batch, or call eval().',
    );
  }
  return call('batch_norm', input, weight, bias, runningMean, runningVar, training, momentum, eps, true);
}

interface NormOptions {
  weight?: Optional;
  bias?: Optional;
  eps?: number;
}

/** `(x - mean) / sqrt(var + eps) * weight + bias` over the last dimensions. `eps` 1e-5. */
export function layerNorm(input: Tensor, normalizedShape: Dims, options: NormOptions = {}): Tensor {
  checkOptions('layerNorm', options, ['weight', 'bias', 'eps']);
  return call('layer_norm', input, toList(normalizedShape), options.weight, options.bias, options.eps);
}

/** `x / sqrt(mean(x^2) + eps) * weight` over the last dimensions. `eps` is the dtype's by default. */
export function rmsNorm(
  input: Tensor,
  normalizedShape: Dims,
  options: Omit<NormOptions, 'bias'> = {},
): Tensor {
  checkOptions('rmsNorm', options, ['weight', 'eps']);
  return call('rms_norm', input, toList(normalizedShape), options.weight, options.eps);
}

/** `layerNorm`'s formula over each sample's groups of channels in `[N, C, ...]`. `eps` 1e-5. */
export function groupNorm(input: Tensor, numGroups: number, options: NormOptions = {}): Tensor {
  checkOptions('groupNorm', options, ['weight', 'bias', 'eps']);
  return call('group_norm', input, numGroups, options.weight, options.bias, options.eps);
}

/** Zeroes each element with probability `p`, and scales the rest by `1 / (1 - p)`. */
export function dropout(input: Tensor, options: { p?: number; training?: boolean } = {}): Tensor {
  checkOptions('dropout', options, ['p', 'training']);
  const { p = 0.5, training = true } = options;
  checkBetween("Dropout's p", p, 0, 1);
  if (!training || p === 0) return input;
  if (p === 1) return input.mul(0);
  return input.device === 'cpu'
    ? call('sparsetorch::random_drop', input, p)
    : call('dropout', input, p, true);
}

/** The kernel takes `[batch, heads, tokens, width]` up to a width of 64, and a mask of keys alone. */
function fitsAttentionKernel(query: Tensor, key: Tensor, value: Tensor, mask: Optional | undefined): boolean {
  const [batch, heads, , width] = query.shape;
  const fits = (tensor: Tensor): boolean =>
    tensor.dtype === 'float32' && tensor.device === 'cpu' && tensor.numel() > 0;
  return (
    hasTunedKernels() &&
    query.ndim === 4 &&
    width <= 64 &&
    [query, key, value].every(fits) &&
    [key, value].every(({ shape }) => String(shape) === String([batch, heads, key.shape[2], width])) &&
    (!mask || (mask.dtype === 'bool' && mask.ndim === 4 && mask.size(1) * mask.size(2) === 1))
  );
}

/** `softmax(query @ key.T * scale + mask) @ value` over the last two dimensions. */
export function scaledDotProductAttention(
  query: Tensor,
  key: Tensor,
  value: Tensor,
  options: AttentionOptions = {},
): Tensor {
  checkOptions('scaledDotProductAttention', options, ['attnMask', 'dropoutP', 'isCausal', 'scale']);
  const { attnMask, dropoutP = 0, isCausal = false, scale } = options;
  if (dropoutP === 0) {
    return call('scaled_dot_product_attention', query, key, value, attnMask, 0, isCausal, scale);
  }
  if (!isCausal && dropoutP > 0 && dropoutP < 1 && fitsAttentionKernel(query, key, value, attnMask)) {
    return call(
      'sparsetorch::dropped_attention',
      query,
      key,
      value,
      attnMask,
      scale ?? query.size(-1) ** -0.5,
      dropoutP,
    );
  }
  return tidy(() => {
    let scores = query.matmul(key.transpose(-2, -1)).mul(scale ?? query.size(-1) ** -0.5);
    if (isCausal) {
      scores = scores.maskedFill(
        ones(scores.shape.slice(-2), { dtype: 'bool', device: scores.device }).triu(1),
        -Infinity,
      );
    }
    if (attnMask) {
      scores =
        attnMask.dtype === 'bool'
          ? scores.maskedFill(attnMask.logicalNot(), -Infinity)
          : scores.add(attnMask);
    }
    return dropout(call('_safe_softmax', scores, -1), { p: dropoutP }).matmul(value);
  });
}

/** `x * P(X <= x)` for a standard normal `X`; exact, unless `approximate` is `'tanh'`. */
export function gelu(input: Tensor, options: { approximate?: 'none' | 'tanh' } = {}): Tensor {
  checkOptions('gelu', options, ['approximate']);
  return call('gelu', input, options.approximate);
}

/** `max(0, x)`. */
export const relu = (input: Tensor): Tensor => call('relu', input);
/** `min(max(0, x), 6)`. */
export const relu6 = (input: Tensor): Tensor => call('relu6', input);
/** `x` where it is positive, else `negativeSlope * x`. */
export const leakyRelu = (input: Tensor, negativeSlope: number = 0.01): Tensor =>
  call('leaky_relu', input, negativeSlope);
/** `x * sigmoid(x)`. */
export const silu = (input: Tensor): Tensor => call('silu', input);
/** `x * relu6(x + 3) / 6`. */
export const hardswish = (input: Tensor): Tensor => call('hardswish', input);
/** `relu6(x + 3) / 6`. */
export const hardsigmoid = (input: Tensor): Tensor => call('hardsigmoid', input);
/** `exp(x) / sum(exp(x))` along `dim`. */
export const softmax = (input: Tensor, dim: number): Tensor => call('softmax.int', input, dim);
/** `x - log(sum(exp(x)))` along `dim`. */
export const logSoftmax = (input: Tensor, dim: number): Tensor => call('log_softmax.int', input, dim);
/** From integers `[...]` to `[..., numClasses]`, with a 1 at each index. */
export const oneHot = (indices: Tensor, numClasses: number): Tensor => call('one_hot', indices, numClasses);
