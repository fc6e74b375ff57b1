// Keras's layers in our operators, for export. Images keep their channels last.
import { range } from '../common/numbers.js';
import * as F from '../nn/functional.js';
import { cat, ones } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import { fromKerasLayout } from './tf.js';

type Pair = number | number[];

/** The parts of a layer's `getConfig()` that matter here. */
export interface LayerConfig {
  activation?: string;
  strides: Pair;
  dilationRate?: Pair;
  poolSize: Pair;
  size: number[];
  padding: string | [number, number][];
  dataFormat?: string;
  interpolation?: 'nearest' | 'bilinear';
  axis: Pair;
  epsilon: number;
  alpha: number;
  maxValue?: number | null;
  targetShape: number[];
  dims: number[];
}

/** `weight` finds one of the layer's by its last name. */
type Translation = (inputs: Tensor[], config: LayerConfig, weight: (name: string) => Tensor) => Tensor;

const channelsFirst = (x: Tensor): Tensor => x.permute(0, x.ndim - 1, ...range(x.ndim - 1).slice(1));
const channelsLast = (x: Tensor): Tensor => x.permute(0, ...range(x.ndim).slice(2), 1);
const perAxis = (value: Pair | undefined, count: number): number[] =>
  range(count).map((axis) => [value ?? 1].flat().at(axis) ?? [value ?? 1].flat()[0]);
const elu = (x: Tensor): Tensor => x.relu().add(x.clamp(null, 0).exp().sub(1));
const positionsOf = (x: Tensor): number[] => range(x.ndim - 1).slice(1);

/** Keras's activation functions, by their names in camelCase. */
export const ACTIVATIONS: Partial<Record<string, (x: Tensor) => Tensor>> = {
  linear: (x) => x,
  relu: F.relu,
  relu6: F.relu6,
  sigmoid: (x) => x.sigmoid(),
  hardSigmoid: (x) => x.mul(0.2).add(0.5).clamp(0, 1),
  tanh: (x) => x.tanh(),
  softmax: (x) => x.softmax(-1),
  logSoftmax: (x) => x.logSoftmax(-1),
  elu,
  softplus: (x) => x.relu().add(x.abs().neg().exp().add(1).log()),
  softsign: (x) => x.div(x.abs().add(1)),
  swish: F.silu,
  gelu: (x) => F.gelu(x),
};

/** For channels first. `'same'` puts an odd pixel at the end. */
function padded(
  x: Tensor,
  window: number[],
  strides: number[],
  { padding }: LayerConfig,
  value: number = 0,
): Tensor {
  const amounts = window.map((size, axis) => {
    if (padding === 'causal') return [size - 1, 0];
    const total =
      padding === 'same' ? Math.max(0, size - (x.size(2 + axis) % strides[axis] || strides[axis])) : 0;
    return [total >> 1, total - (total >> 1)];
  });
  return amounts.flat().some(Boolean) ? F.pad(x, amounts.reverse().flat(), { value }) : x;
}

/** `kernel` is `[out, in / groups, ...]`. */
function convolve(x: Tensor, kernel: Tensor, bias: Tensor | undefined, config: LayerConfig): Tensor {
  const stride = perAxis(config.strides, x.ndim - 2);
  const dilation = perAxis(config.dilationRate, x.ndim - 2);
  const window = kernel.shape.slice(2).map((size, axis) => dilation[axis] * (size - 1) + 1);
  const options = { stride, dilation, groups: x.size(-1) / kernel.size(1) };
  return channelsLast(
    (x.ndim === 3 ? F.conv1d : F.conv2d)(
      padded(channelsFirst(x), window, stride, config),
      kernel,
      bias,
      options,
    ),
  );
}

const depthwise = (kernel: Tensor): Tensor => kernel.flatten(2).unsqueeze(2).permute(3, 2, 0, 1);

function pool([x]: Tensor[], config: LayerConfig, isMax: boolean): Tensor {
  const window = x.ndim === 3 ? [...perAxis(config.poolSize, 1), 1] : perAxis(config.poolSize, 2);
  const stride = x.ndim === 3 ? [...perAxis(config.strides, 1), 1] : perAxis(config.strides, 2);
  const planes = channelsFirst(x.ndim === 3 ? x.unsqueeze(2) : x);
  const average = (values: Tensor): Tensor =>
    F.avgPool2d(padded(values, window, stride, config), window, { stride });
  const pooled = isMax
    ? F.maxPool2d(padded(planes, window, stride, config, -Infinity), window, { stride })
    : average(planes).div(average(ones([1, 1, ...planes.shape.slice(2)])));
  return x.ndim === 3 ? channelsLast(pooled).squeeze(2) : channelsLast(pooled);
}

function alongAxis(vector: Tensor, x: Tensor, axis: Pair): Tensor {
  return vector.reshape([-1, ...range(x.ndim - 1 - (([axis].flat()[0] + x.ndim) % x.ndim)).map(() => 1)]);
}

const sumOf = (inputs: Tensor[]): Tensor => inputs.reduce((a, b) => a.add(b));

/** By class names, with spaces between those that share one. A layer's `activation` is applied afterwards. */
export const TRANSLATIONS: Record<string, Translation> = {
  'Activation Dropout SpatialDropout1D GaussianNoise GaussianDropout AlphaDropout': ([x]) => x,
  Dense: ([x], _, weight) => F.linear(x, fromKerasLayout(weight('kernel')), weight('bias')),
  'Conv1D Conv2D': ([x], config, weight) =>
    convolve(x, fromKerasLayout(weight('kernel')), weight('bias'), config),
  DepthwiseConv2D: ([x], config, weight) =>
    convolve(x, depthwise(weight('depthwise_kernel')), weight('bias'), config),
  SeparableConv2D: ([x], config, weight) =>
    convolve(
      convolve(x, depthwise(weight('depthwise_kernel')), undefined, config),
      fromKerasLayout(weight('pointwise_kernel')),
      weight('bias'),
      { ...config, strides: 1 },
    ),
  Embedding: ([x], _, weight) => F.embedding(x.to('int64'), weight('embeddings')),
  'MaxPooling1D MaxPooling2D': (inputs, config) => pool(inputs, config, true),
  'AveragePooling1D AveragePooling2D': (inputs, config) => pool(inputs, config, false),
  'GlobalAveragePooling1D GlobalAveragePooling2D': ([x]) => x.mean(positionsOf(x)),
  'GlobalMaxPooling1D GlobalMaxPooling2D': ([x]) => x.amax(positionsOf(x)),
  BatchNormalization([x], { axis, epsilon }, weight) {
    const factor = weight('moving_variance')
      .add(epsilon)
      .sqrt()
      .reciprocal()
      .mul(weight('gamma') ?? 1);
    const shift = weight('moving_mean')
      .mul(factor)
      .neg()
      .add(weight('beta') ?? 0);
    return x.mul(alongAxis(factor, x, axis)).add(alongAxis(shift, x, axis));
  },
  LayerNormalization([x], { axis, epsilon }, weight) {
    const axes = [axis].flat().map((dim) => (dim + x.ndim) % x.ndim);
    const centred = x.sub(x.mean(axes, { keepdim: true }));
    const spread = (vector: Tensor | undefined): Tensor | undefined =>
      vector?.reshape(x.shape.map((size, dim) => (axes.includes(dim) ? size : 1)));
    return centred
      .div(centred.square().mean(axes, { keepdim: true }).add(epsilon).sqrt())
      .mul(spread(weight('gamma')) ?? 1)
      .add(spread(weight('beta')) ?? 0);
  },
  Flatten: ([x]) => x.flatten(1),
  Reshape: ([x], { targetShape }) => x.reshape([x.size(0), ...targetShape.map((size) => size ?? -1)]),
  Permute: ([x], { dims }) => x.permute(0, ...dims),
  ZeroPadding2D: ([x], { padding }) => F.pad(x, [0, 0, ...(padding as number[][]).toReversed().flat()]),
  UpSampling2D: ([x], { size, interpolation }) =>
    channelsLast(F.interpolate(channelsFirst(x), { scaleFactor: size, mode: interpolation })),
  ReLU: ([x], { maxValue }) => x.clamp(0, maxValue),
  LeakyReLU: ([x], { alpha }) => F.leakyRelu(x, alpha),
  ELU: ([x]) => elu(x),
  Softmax: ([x], { axis }) => x.softmax([axis].flat()[0]),
  Add: sumOf,
  Average: (inputs) => sumOf(inputs).div(inputs.length),
  Multiply: (inputs) => inputs.reduce((a, b) => a.mul(b)),
  Maximum: (inputs) => inputs.reduce((a, b) => a.maximum(b)),
  Minimum: (inputs) => inputs.reduce((a, b) => a.minimum(b)),
  Concatenate: (inputs, { axis }) => cat(inputs, [axis].flat()[0]),
};
