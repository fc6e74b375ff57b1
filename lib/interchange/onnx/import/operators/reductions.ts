// Reductions, searches, and the softmax.
import { range } from '../../../../common/numbers.js';
import { full, zerosLike } from '../../../../tensor/create.js';
import { call } from '../../../../tensor/dispatch.js';
import { isFloat } from '../../../../tensor/dtype.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import { axisIn, inWideFloats, listOf, type Operator, type Operators, type Optional } from './operator.js';

type Reduce = (x: Tensor, dims: number[], keepdim: boolean) => Tensor;

const reduction =
  (reduce: Reduce): Operator =>
  (node, x, axes: Optional) => {
    const given = listOf(node, 'axes', axes) ?? [];
    const dims = given.length > 0 || node.flag('noop_with_empty_axes') ? given : range(x.ndim);
    // libtorch takes no dimensions to mean all.
    const reduced =
      dims.length > 0 ? reduce(x, dims, node.flag('keepdims', true)) : reduce(x.unsqueeze(0), [0], false);
    return reduced.dtype === x.dtype ? reduced : reduced.to(x.dtype);
  };

const sum: Reduce = (x, dims, keepdim) => x.sum(dims, { keepdim });
const asFloats = (x: Tensor): Tensor => (isFloat(x.dtype) ? x : x.to('float64'));

/** Of nothing, it is the far end of the range. */
const extreme =
  (name: string, ofNothing: number): Reduce =>
  (x, dims, keepdim) => {
    if (x.numel() > 0) return call(name, x, dims, keepdim);
    return full(sum(x, dims, keepdim).shape, x.dtype === 'bool' ? ofNothing > 0 : ofNothing);
  };

const multiply: Reduce = (x, dims, keepdim) =>
  dims
    .map((dim) => (dim + x.ndim) % x.ndim)
    .sort((a, b) => b - a)
    .reduce((result, dim) => call('prod.dim_int', result, dim, keepdim), x);

const position =
  (name: string): Operator =>
  (node, x) => {
    const axis = axisIn(node, x, 0);
    const find = (values: Tensor): Tensor => call(name, values, axis, node.flag('keepdims', true));
    return node.flag('select_last_index')
      ? find(x.flip(axis))
          .neg()
          .add(x.size(axis) - 1)
      : find(x);
  };

/** Before opset 13, such an operator takes all dimensions from its axis on as one. */
const alongAxis =
  (apply: (x: Tensor, axis: number) => Tensor): Operator =>
  (node, x) => {
    const axis = axisIn(node, x, node.opset < 13 ? 1 : -1);
    if (node.opset >= 13 || axis === x.ndim - 1) return apply(x, axis);
    return apply(x.flatten(axis), axis).reshape(x.shape);
  };

const cumulativeSum: Operator = (node, x, given) => {
  const axis = given.item();
  const turned = (values: Tensor): Tensor => (node.flag('reverse') ? values.flip(axis) : values);
  const sums = turned(turned(x).cumsum(axis)).to(x.dtype);
  return node.flag('exclusive') ? sums.sub(x) : sums;
};

/** Of equal values, the first comes first. */
const topK: Operator = (node, x, k: Optional) => {
  const dim = axisIn(node, x, -1);
  const { values, indices } = x.sort({ dim, descending: node.flag('largest', true) });
  return [values, indices].map((sorted) => sorted.slice(dim, 0, k?.item() ?? node.number('k')));
};

/** ONNX's reductions and searches. */
export const REDUCING_OPERATORS: Operators = {
  ReduceSum: reduction(sum),
  ReduceMean: reduction((x, dims, keepdim) => asFloats(x).mean(dims, { keepdim })),
  ReduceMax: reduction(extreme('amax', -Infinity)),
  ReduceMin: reduction(extreme('amin', Infinity)),
  ReduceProd: reduction(multiply),
  ReduceSumSquare: reduction((x, ...rest) => sum(x.square(), ...rest)),
  ReduceL1: reduction((x, ...rest) => sum(x.abs(), ...rest)),
  ReduceL2: reduction((x, dim, keepdim) => asFloats(x).norm(2, { dim, keepdim })),
  ReduceLogSum: reduction((...args) => sum(...args).log()),
  ReduceLogSumExp: inWideFloats(reduction((x, dims, keepdim) => call('logsumexp', x, dims, keepdim))),
  ArgMax: position('argmax'),
  ArgMin: position('argmin'),
  CumSum: cumulativeSum,
  TopK: topK,
  Softmax: alongAxis((x, axis) => x.softmax(axis)),
  LogSoftmax: alongAxis((x, axis) => x.logSoftmax(axis)),
  Hardmax: alongAxis((x, axis) => zerosLike(x).scatter(axis, x.argmax(axis, { keepdim: true }), 1)),
};
