// Products and normalisation, where they are no layer.
import { range } from '../../../../common/numbers.js';
import { batchNorm, groupNorm, layerNorm, rmsNorm } from '../../../../nn/functional.js';
import { call } from '../../../../tensor/dispatch.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import { invokeQuantized } from '../../../program/quantized-weights.js';
import type { ImportedNode } from '../node.js';
import { axisIn, direct, inWideFloats, type Operator, type Operators, type Optional } from './operator.js';
import { padded } from './windows.js';

const epsOf = (node: ImportedNode): number => node.number('epsilon', 1e-5);

function affine(x: Tensor, scale: Tensor, bias: Optional): Tensor {
  return bias ? x.mul(scale).add(bias) : x.mul(scale);
}

const gemm: Operator = (node, a, b, c: Optional) => {
  const turned = (x: Tensor, flag: string): unknown =>
    node.flag(flag) && x.ndim > 1 ? invokeQuantized('transpose.int', [x, -2, -1]) : x;
  const product = invokeQuantized('matmul', [turned(a, 'transA'), turned(b, 'transB')]) as Tensor;
  const scaled = node.number('alpha', 1) === 1 ? product : product.mul(node.number('alpha'));
  return c && node.number('beta', 1) !== 0 ? scaled.add(c, { alpha: node.number('beta', 1) }) : scaled;
};

const batchNormalization: Operator = (node, x, weight, bias, mean, variance) => {
  const training = node.flag('training_mode');
  const output = batchNorm(x, training ? null : mean.detach(), training ? null : variance.detach(), {
    weight,
    bias,
    training,
    eps: epsOf(node),
  });
  if (!training) return output;
  const dims = range(x.ndim).filter((dim) => dim !== 1);
  const share = 1 - node.number('momentum', 0.9);
  return [output, mean.lerp(x.mean(dims), share), variance.lerp(x.var(dims, { correction: 0 }), share)];
};

const layerNormalization: Operator = (node, x, scale, bias: Optional) => {
  const axis = axisIn(node, x, -1);
  const output = affine(layerNorm(x, x.shape.slice(axis), { eps: epsOf(node) }), scale, bias);
  if (!node.outputs.slice(1).some(Boolean)) return output;
  const dim = range(x.ndim).slice(axis);
  return [
    output,
    x.mean(dim, { keepdim: true }),
    x.var(dim, { keepdim: true, correction: 0 }).add(epsOf(node)).rsqrt(),
  ];
};

/** Before opset 21, the scale and the bias have one value for each group. */
const groupNormalization: Operator = (node, x, ...given) => {
  const [weight, bias] = given.map((own) => own.repeatInterleave(x.size(1) / own.numel(), 0));
  return groupNorm(x, node.number('num_groups'), { weight, bias, eps: epsOf(node) });
};

const localResponse: Operator = (node, x) => {
  const size = node.number('size');
  const pads = range(x.ndim - 1).map((dim) =>
    dim === 0 ? [Math.floor((size - 1) / 2), Math.ceil((size - 1) / 2)] : [0, 0],
  );
  const squares = padded(x.square(), pads, 0);
  const sums = range(size)
    .map((offset) => squares.narrow(1, offset, x.size(1)))
    .reduce((a, b) => a.add(b));
  return x.div(
    sums
      .mul(node.number('alpha', 1e-4) / size)
      .add(node.number('bias', 1))
      .pow(node.number('beta', 0.75)),
  );
};

const lpNormalization: Operator = (node, x) => {
  const norms = x.norm(node.number('p', 2), { dim: axisIn(node, x, -1), keepdim: true });
  return x.div(norms.maskedFill(norms.eq(0), 1));
};

const meanVariance: Operator = (node, x) => {
  const dim = node.numbers('axes', [0, 2, 3]);
  return x
    .sub(x.mean(dim, { keepdim: true }))
    .div(x.std(dim, { keepdim: true, correction: 0 }).add(node.number('epsilon', 1e-9)));
};

/** ONNX's products and normalisations. */
export const PRODUCT_OPERATORS: Operators = {
  MatMul: (_, a, b) => invokeQuantized('matmul', [a, b]) as Tensor,
  Gemm: gemm,
  Einsum: (node, ...operands) => call('einsum', node.text('equation'), operands),
  BatchNormalization: batchNormalization,
  InstanceNormalization: (node, x, weight, bias) =>
    groupNorm(x, x.size(1), { weight, bias, eps: epsOf(node) }),
  GroupNormalization: groupNormalization,
  LayerNormalization: layerNormalization,
  RMSNormalization(node, x, scale) {
    const shape = x.shape.slice(axisIn(node, x, -1));
    const fits = String(scale.shape) === String(shape);
    return fits
      ? rmsNorm(x, shape, { weight: scale, eps: epsOf(node) })
      : rmsNorm(x, shape, { eps: epsOf(node) }).mul(scale);
  },
  Det: direct('linalg_det'),
  LRN: inWideFloats(localResponse),
  LpNormalization: lpNormalization,
  MeanVarianceNormalization: inWideFloats(meanVariance),
};
