import { argumentOf } from '../editor.js';
import { clamped, elementwise, type Formula, formula, unary } from './formula.js';
import type { Args, Builder, Lowering } from './lowering.js';
import type { Step } from './steps.js';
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

const withAlpha = (opType: string): Lowering =>
  formula((b, x, _, args) => b.op(opType, [x], { alpha: { float: args.at(1) } }));

const clampStep = (low: number, high: number): Step => ({ kind: 'clamp', range: [1, low, high] });

/** The operator table's activation functions. */
export const ACTIVATION_OPERATORS: Operators = {
  relu: elementwise(unary('Relu'), () => clampStep(0, Infinity)),
  relu6: elementwise(
    formula((b, x, n) => clamped(b, x, n, 0, 6)),
    () => clampStep(0, 6),
  ),
  hardtanh: elementwise(
    formula((b, x, n, args) => clamped(b, x, n, args.at(1), args.at(2))),
    (node) => clampStep(argumentOf(node, 'min_val'), argumentOf(node, 'max_val')),
  ),
  gelu: elementwise(formula(gelu), (node) => ({
    kind: argumentOf(node, 'approximate') === 'tanh' ? 'geluTanh' : 'gelu',
  })),
  silu: elementwise(
    formula((b, x) => b.op('Mul', [x, b.op('Sigmoid', [x])])),
    () => ({ kind: 'silu' }),
  ),
  hardswish: elementwise(unary('HardSwish'), () => ({ kind: 'hardswish' })),
  hardsigmoid: elementwise(unary('HardSigmoid', { alpha: { float: 1 / 6 } })),
  sigmoid: elementwise(unary('Sigmoid')),
  tanh: elementwise(unary('Tanh')),
  leaky_relu: elementwise(withAlpha('LeakyRelu')),
  elu: elementwise(withAlpha('Elu')),
  mish: elementwise(formula((b, x) => b.op('Mul', [x, b.op('Tanh', [b.op('Softplus', [x])])]))),
  prelu: { onnx: formula(prelu) },
  'softmax _safe_softmax': { onnx: formula((b, x, _, { dim }) => b.op('Softmax', [x], { axis: dim })) },
  log_softmax: { onnx: formula((b, x, _, { dim }) => b.op('LogSoftmax', [x], { axis: dim })) },
  dropout: elementwise(withoutDropout),
  feature_dropout: { onnx: withoutDropout },
  random_drop: { channels: 'elementwise', isRandom: true },
};

function withoutDropout(b: Builder, args: Args): string {
  return args.get<boolean>('train') ? b.refuse('it is in training mode') : b.input(args.at(0));
}
