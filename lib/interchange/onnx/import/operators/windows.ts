// Convolutions and pooling.
import { product, range } from '../../../../common/numbers.js';
import { arange, ones } from '../../../../tensor/create.js';
import { call, callForMany } from '../../../../tensor/dispatch.js';
import { isFloat } from '../../../../tensor/dtype.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import { invokeQuantized } from '../../../program/quantized-weights.js';
import type { ImportedNode } from '../node.js';
import { along, type Operator, type Operators, type Optional, sidesOf } from './operator.js';

/** `[before, after]` for each of the last dimensions. */
type Pads = number[][];

const filledWith = (value: number, count: number): number[] => range(count).map(() => value);

/** A window's steps. */
export function geometryOf(node: ImportedNode, dims: number): { stride: number[]; dilation: number[] } {
  return {
    stride: node.numbers('strides', filledWith(1, dims)),
    dilation: node.numbers('dilations', filledWith(1, dims)),
  };
}

/** How far a window reaches along each axis. */
function spansOf(node: ImportedNode, kernel: readonly number[]): number[] {
  return geometryOf(node, kernel.length).dilation.map((gap, axis) => gap * (kernel[axis] - 1) + 1);
}

/** The odd one goes last, unless the node says otherwise. */
function shared(node: ImportedNode, total: number, mode: string = node.text('auto_pad')): number[] {
  const less = Math.floor(total / 2);
  return mode === 'SAME_UPPER' ? [less, total - less] : [total - less, less];
}

function padsOf(node: ImportedNode, kernel: readonly number[], sides: readonly number[]): Pads {
  const dims = kernel.length;
  if (!node.text('auto_pad', '').startsWith('SAME')) {
    const given = node.numbers('pads', filledWith(0, 2 * dims));
    return range(dims).map((axis) => [given[axis], given[dims + axis]]);
  }
  const { stride } = geometryOf(node, dims);
  return spansOf(node, kernel).map((span, axis) =>
    shared(
      node,
      Math.max(0, (Math.ceil(sides[axis] / stride[axis]) - 1) * stride[axis] + span - sides[axis]),
    ),
  );
}

/** The padding that a node gives this input. */
export const padsFor = (node: ImportedNode, x: Tensor, kernel: readonly number[]): Pads =>
  padsOf(node, kernel, sidesOf(x));

const evenIn = (pads: Pads): number[] | undefined =>
  pads.every(([before, after]) => before === after) ? pads.map(([before]) => before) : undefined;

/** The padding, if it is the same at both ends and for every input. */
export function evenPaddingOf(node: ImportedNode, kernel: readonly number[]): number[] | undefined {
  const dependsOnInput =
    node.text('auto_pad', '').startsWith('SAME') && product(geometryOf(node, kernel.length).stride) > 1;
  return dependsOnInput ? undefined : evenIn(padsOf(node, kernel, kernel));
}

/** Negative amounts cut. */
export function padded(x: Tensor, pads: Pads, value: number): Tensor {
  return pads.flat().some(Boolean) ? call('constant_pad_nd', x, pads.toReversed().flat(), value) : x;
}

/** `Conv`. */
export const convolve: Operator = (node, x, weight, bias: Optional) => {
  const kernel = sidesOf(weight);
  const pads = padsFor(node, x, kernel);
  const even = evenIn(pads);
  const { stride, dilation } = geometryOf(node, kernel.length);
  const args = [
    even ? x : padded(x, pads, 0),
    weight,
    bias,
    stride,
    even ?? 0,
    dilation,
    node.number('group', 1),
  ];
  return invokeQuantized(`conv${kernel.length}d`, args) as Tensor;
};

const convolveTransposed: Operator = (node, x, weight, bias: Optional) => {
  const kernel = sidesOf(weight);
  const dims = kernel.length;
  const { stride, dilation } = geometryOf(node, dims);
  const extra = node.numbers('output_padding', filledWith(0, dims));
  const args = [x, weight, null, stride, 0, 0, node.number('group', 1), dilation];
  const whole = invokeQuantized(
    dims === 1 ? 'conv_transpose1d' : `conv_transpose${dims}d.input`,
    args,
  ) as Tensor;
  const mode = node.text('auto_pad', '');
  const asked = node.has('output_shape') ? node.numbers('output_shape').slice(-dims) : undefined;
  const wanted =
    asked ?? (mode.startsWith('SAME') ? sidesOf(x).map((side, axis) => side * stride[axis]) : undefined);
  const cutTo = (side: number, axis: number): number[] => {
    const total = whole.size(2 + axis) + extra[axis] - side;
    return total < 0 ? [0, total] : shared(node, total, mode);
  };
  const cuts = wanted?.map(cutTo) ?? padsFor(node, x, kernel);
  const result = padded(
    whole,
    cuts.map(([before, after], axis) => [-before, extra[axis] - after]),
    0,
  );
  return bias ? result.add(along(bias, 1, result)) : result;
};

/** A pool's settings. `even` is set if libtorch can do its padding. */
function poolOf(
  node: ImportedNode,
  x: Tensor,
): { kernel: number[]; stride: number[]; dilation: number[]; pads: Pads; even?: number[] } {
  const kernel = node.numbers('kernel_shape');
  const pads = padsFor(node, x, kernel);
  const even = evenIn(pads);
  return {
    kernel,
    pads,
    ...geometryOf(node, kernel.length),
    even: even?.every((pad, axis) => 2 * pad <= kernel[axis]) ? even : undefined,
  };
}

/** What `ceil_mode` adds to the padding, for a last window that starts before the input ends. */
function overhangOf(node: ImportedNode, x: Tensor): Pads {
  const { kernel, stride, pads } = poolOf(node, x);
  return spansOf(node, kernel).map((span, axis) => {
    const room = x.size(2 + axis) + pads[axis][0] + pads[axis][1] - span;
    const lastStart = Math.ceil(room / stride[axis]) * stride[axis];
    return [0, node.flag('ceil_mode') && lastStart < x.size(2 + axis) + pads[axis][0] ? lastStart - room : 0];
  });
}

const maxPool: Operator = (node, given) => {
  const x = isFloat(given.dtype) ? given : given.to('float32');
  const { kernel, stride, dilation, pads, even } = poolOf(node, x);
  const name = `max_pool${kernel.length}d`;
  const settings = [kernel, stride, even ?? 0, dilation, even !== undefined && node.flag('ceil_mode')];
  const widened = (own: Tensor, value: number): Tensor =>
    even ? own : padded(padded(own, pads, value), overhangOf(node, x), value);
  if (!node.outputs[1]) return call(name, widened(x, -Infinity), ...settings).to(given.dtype);
  const [values, places] = callForMany(`${name}_with_indices`, widened(x, -Infinity), ...settings);
  // ONNX numbers the elements of the whole input, by rows or by columns.
  const turned = [0, 1, ...range(kernel.length).map((axis) => x.ndim - 1 - axis)];
  const order = node.flag('storage_order') ? turned : range(x.ndim);
  const numbers = arange(x.numel())
    .reshape(order.map((dim) => x.size(dim)))
    .permute(order);
  return [
    values.to(given.dtype),
    widened(numbers, 0).flatten(2).gather(2, places.flatten(2)).reshape(places.shape),
  ];
};

/** The sum over each window of an input that is padded already. */
function windowSums(node: ImportedNode, x: Tensor): Tensor {
  const { kernel, stride, dilation } = poolOf(node, x);
  const weight = ones([x.size(1), 1, ...kernel], { dtype: x.dtype, device: x.device });
  return call(`conv${kernel.length}d`, x, weight, null, stride, 0, dilation, x.size(1));
}

const averagePool: Operator = (node, x) => {
  const { kernel, stride, dilation, pads, even } = poolOf(node, x);
  const countsPadding = node.flag('count_include_pad');
  if (even && product(dilation) === 1 && kernel.every((size, axis) => size <= x.size(2 + axis))) {
    return call(`avg_pool${kernel.length}d`, x, kernel, stride, even, node.flag('ceil_mode'), countsPadding);
  }
  const sumsOf = (own: Tensor, padding: number): Tensor =>
    windowSums(node, padded(padded(own, pads, padding), overhangOf(node, x), 0));
  return sumsOf(x, 0).div(
    sumsOf(ones([1, 1, ...sidesOf(x)], { dtype: x.dtype, device: x.device }), Number(countsPadding)),
  );
};

const lpPool: Operator = (node, x) => {
  const power = node.number('p', 2);
  const widened = padded(padded(x.abs().pow(power), poolOf(node, x).pads, 0), overhangOf(node, x), 0);
  return windowSums(node, widened).pow(1 / power);
};

const sideAxesOf = (x: Tensor): number[] => range(x.ndim).slice(2);

/** ONNX's convolutions and pools. */
export const WINDOW_OPERATORS: Operators = {
  Conv: convolve,
  ConvTranspose: convolveTransposed,
  MaxPool: maxPool,
  AveragePool: averagePool,
  LpPool: lpPool,
  GlobalAveragePool: (_, x) =>
    x.ndim === 4 ? call('adaptive_avg_pool2d', x, [1, 1]) : x.mean(sideAxesOf(x), { keepdim: true }),
  GlobalMaxPool: (_, x) => x.amax(sideAxesOf(x), { keepdim: true }),
};
