// Arithmetic, logic and activations.
import { mapValues } from '../../../../common/objects.js';
import { gelu } from '../../../../nn/functional.js';
import { where } from '../../../../tensor/create.js';
import { call } from '../../../../tensor/dispatch.js';
import { isFloat } from '../../../../tensor/dtype.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import { dtypeOfElementType } from '../../proto.js';
import { direct, type Operator, type Operators, type Optional } from './operator.js';

const SAME_NAME =
  'Abs Neg Sign Sqrt Reciprocal Exp Expm1 Log Log1p Erf Floor Ceil Round Sin Cos Tan Asin Acos Atan Sinh Cosh Tanh Asinh Acosh Atanh Relu Sigmoid Softplus Mish';

const OTHER_NAMES = {
  Add: 'add.Tensor',
  Sub: 'sub.Tensor',
  Mul: 'mul.Tensor',
  Equal: 'eq.Tensor',
  Less: 'lt.Tensor',
  LessOrEqual: 'le.Tensor',
  Greater: 'gt.Tensor',
  GreaterOrEqual: 'ge.Tensor',
  And: 'logical_and',
  Or: 'logical_or',
  Xor: 'logical_xor',
  Not: 'logical_not',
  BitwiseAnd: 'bitwise_and.Tensor',
  BitwiseOr: 'bitwise_or.Tensor',
  BitwiseXor: 'bitwise_xor.Tensor',
  BitwiseNot: 'bitwise_not',
  IsNaN: 'isnan',
  HardSwish: 'hardswish',
  Where: 'where.self',
};

const overAll =
  (name: string): Operator =>
  (_, ...inputs) =>
    inputs.reduce((a, b) => call(name, a, b));

/** Before opset 11, its bounds are attributes. */
const clip: Operator = (node, x, low: Optional, high: Optional) => {
  const bounds = [low, high].map((bound, at) => bound ?? node.settings[at === 0 ? 'min' : 'max']);
  const [min, max] = bounds as (Tensor | number | undefined)[];
  const raised = min === undefined ? x : call(typeof min === 'number' ? 'clamp_min' : 'maximum', x, min);
  return max === undefined ? raised : call(typeof max === 'number' ? 'clamp_max' : 'minimum', raised, max);
};

const hardSigmoid: Operator = (node, x) => {
  const alpha = node.number('alpha', 0.2);
  const beta = node.number('beta', 0.5);
  return Math.abs(alpha - 1 / 6) < 1e-7 && beta === 0.5
    ? call('hardsigmoid', x)
    : x.mul(alpha).add(beta).clamp(0, 1);
};

const shrink: Operator = (node, x) => {
  const shrunk = x.sub(x.sign().mul(node.number('bias', 0)));
  return where(x.abs().gt(node.number('lambd', 0.5)), shrunk, 0).to(x.dtype);
};

const isInfinite: Operator = (node, x) => {
  const matches = (infinity: number, flag: string): Tensor => x.eq(node.flag(flag, true) ? infinity : NaN);
  return matches(Infinity, 'detect_positive').logicalOr(matches(-Infinity, 'detect_negative'));
};

/** ONNX's elementwise operators. */
export const ELEMENTWISE_OPERATORS: Operators = {
  ...Object.fromEntries(SAME_NAME.split(' ').map((op) => [op, direct(op.toLowerCase())])),
  ...mapValues(OTHER_NAMES, direct),
  Div: (_, a, b) => (isFloat(a.dtype) ? a.div(b) : call('div.Tensor_mode', a, b, 'trunc')),
  Mod: (node, a, b) => call(node.flag('fmod') ? 'fmod.Tensor' : 'remainder.Tensor', a, b),
  Pow: (_, base, exponent) => base.pow(exponent).to(base.dtype),
  Max: overAll('maximum'),
  Min: overAll('minimum'),
  Sum: overAll('add.Tensor'),
  Mean: (_, ...inputs) => inputs.reduce((a, b) => a.add(b)).div(inputs.length),
  Scale: (node, x) => x.mul(node.number('factor')),
  Clip: clip,
  IsInf: isInfinite,
  Identity: (_, x) => x,
  RandomNormalLike: (node, x) =>
    call('randn_like', x).mul(node.number('scale', 1)).add(node.number('mean', 0)),
  RandomUniformLike: (node, x) =>
    call('rand_like', x)
      .mul(node.number('high', 1) - node.number('low', 0))
      .add(node.number('low', 0)),
  Cast: (node, x) => x.to(dtypeOfElementType(node.number('to'))),
  CastLike: (_, x, like) => x.to(like.dtype),
  Dropout(node, x, ratio: Optional, isTraining: Optional) {
    const output = isTraining?.item() ? call('dropout', x, ratio?.item() ?? 0.5, true) : x;
    return node.outputs[1] ? [output, output.ne(0).logicalOr(x.eq(0))] : output;
  },

  LeakyRelu: (node, x) => call('leaky_relu', x, node.number('alpha', 0.01)),
  PRelu: (_, x, slope) => where(x.lt(0), x.mul(slope), x),
  ThresholdedRelu: (node, x) => call('threshold', x, node.number('alpha', 1), 0),
  Elu: (node, x) => call('elu', x, node.number('alpha', 1)),
  Celu: (node, x) => call('celu', x, node.number('alpha', 1)),
  Selu: (node, x) => call('elu', x, node.number('alpha', 1.6732632), node.number('gamma', 1.050701)),
  Gelu: (node, x) => gelu(x, { approximate: node.text('approximate', 'none') as 'none' | 'tanh' }),
  Swish: (node, x) =>
    node.number('alpha', 1) === 1 ? call('silu', x) : x.mul(x.mul(node.number('alpha')).sigmoid()),
  HardSigmoid: hardSigmoid,
  Softsign: (_, x) => x.div(x.abs().add(1)),
  Shrink: shrink,
};
