import { argumentOf } from '../editor.js';
import { clamped, elementwise, formula, type Formula, unary } from './formula.js';
import type { Args, Builder, Lowering } from './lowering.js';
import { affine, clamp } from './post-ops.js';
import type { Operators } from './traits.js';

const gelu: Formula = (b, x, n, args) => {
  const cubic = (): string => b.op('Add', [x, b.op('Mul', [b.op('Pow', [x, n(3)]), n(0.044715)])]);
  const curve =
    args.get<string>('approximate') === 'tanh'
      ? b.op('Tanh', [b.op('Mul', [cubic(), n(Math.sqrt(2 / Math.PI))])])
      : b.op('Erf', [b.op('Div', [x, n(Math.SQRT2)])]);
  return b.op('Mul', [b.op('Mul', [x, b.op('Add', [curve, n(1)])]), n(0.5)]);
};

const prelu: Formula = (b, x, _, { self, weight }) => {
  const byChannel = [-1, ...self.dims.slice(2).map(() => 1)];
  return b.op('PRelu', [x, b.reshape(b.input(weight), byChannel)]);
};

const elu: Formula = (b, x, _, args) => {
  if (args.get('input_scale') !== 1) b.refuse('input_scale is not exported');
  const alpha = { float: args.get('alpha') };
  const scale = args.get('scale');
  return scale === 1 ? b.op('Elu', [x], { alpha }) : b.op('Selu', [x], { alpha, gamma: { float: scale } });
};

const softplus: Formula = (b, x, n, args) => {
  const sharpened = b.op('Mul', [x, n(args.get('beta'))]);
  const isLinear = b.op('Greater', [sharpened, n(args.get('threshold'))]);
  return b.op('Where', [isLinear, x, b.op('Div', [b.op('Softplus', [sharpened]), n(args.get('beta'))])]);
};

const gated: Formula = (b, x, _, { dim }) => {
  const [values, gates] = b.ops('Split', [x], { axis: dim }, 2);
  return b.op('Mul', [values, b.op('Sigmoid', [gates])]);
};

const safeSoftmax: Formula = (b, x, n, { dim }) => {
  const shares = b.op('Softmax', [x], { axis: dim });
  return b.op('Where', [b.op('IsNaN', [shares]), n(0), shares]);
};

const withAlpha = (opType: string): Lowering =>
  formula((b, x, _, args) => b.op(opType, [x], { alpha: { float: args.at(1) } }));

/** The operator table's activation functions. */
export const ACTIVATION_OPERATORS: Operators = {
  relu: elementwise(unary('Relu'), () => [clamp(0, Infinity)]),
  relu6: elementwise(
    formula((b, x, n) => clamped(b, x, n, 0, 6)),
    () => [clamp(0, 6)],
  ),
  hardtanh: elementwise(
    formula((b, x, n, args) => clamped(b, x, n, args.at(1), args.at(2))),
    (node) => [clamp(argumentOf(node, 'min_val'), argumentOf(node, 'max_val'))],
  ),
  gelu: elementwise(formula(gelu), (node) => [
    { op: argumentOf(node, 'approximate') === 'tanh' ? 'gelu_tanh' : 'gelu' },
  ]),
  silu: elementwise(
    formula((b, x) => b.op('Mul', [x, b.op('Sigmoid', [x])])),
    () => [{ op: 'silu' }],
  ),
  hardswish: elementwise(unary('HardSwish'), () => [{ op: 'hardswish' }]),
  hardsigmoid: elementwise(unary('HardSigmoid', { alpha: { float: 1 / 6 } }), () => [
    affine(1 / 6, 0.5),
    clamp(0, 1),
  ]),
  sigmoid: elementwise(unary('Sigmoid'), () => [{ op: 'sigmoid' }]),
  tanh: elementwise(unary('Tanh'), () => [{ op: 'tanh' }]),
  leaky_relu: elementwise(withAlpha('LeakyRelu'), (node) => [
    { op: 'leaky_relu', numbers: [argumentOf(node, 'negative_slope')] },
  ]),
  elu: elementwise(formula(elu)),
  celu: elementwise(withAlpha('Celu')),
  selu: elementwise(unary('Selu')),
  softplus: elementwise(formula(softplus)),
  log_sigmoid: elementwise(formula((b, x) => b.op('Neg', [b.op('Softplus', [b.op('Neg', [x])])]))),
  threshold: elementwise(
    formula((b, x, n, args) => b.op('Where', [b.op('Greater', [x, n(args.at(1))]), x, n(args.at(2))])),
  ),
  glu: { onnx: formula(gated) },
  mish: elementwise(formula((b, x) => b.op('Mul', [x, b.op('Tanh', [b.op('Softplus', [x])])]))),
  prelu: { onnx: formula(prelu) },
  _safe_softmax: { runsAs: 'softmax', onnx: formula(safeSoftmax) },
  'softmax _softmax': {
    runsAs: 'softmax',
    onnx: formula((b, x, _, { dim }) => b.op('Softmax', [x], { axis: dim })),
  },
  'log_softmax _log_softmax': {
    runsAs: 'logSoftmax',
    onnx: formula((b, x, _, { dim }) => b.op('LogSoftmax', [x], { axis: dim })),
  },
  dropout: { ...elementwise(withoutDropout), runsAs: 'identity' },
  'feature_dropout alpha_dropout feature_alpha_dropout': { runsAs: 'identity', onnx: withoutDropout },
  random_drop: { channels: 'elementwise', isRandom: true },
};

function withoutDropout(b: Builder, args: Args): string {
  return args.get<boolean>('train') ? b.refuse('it is in training mode') : b.input(args.at(0));
}
