// Elementwise operators and reductions.
import { range } from '../../common/numbers.js';
import type { Builder, Operand } from '../../interchange/onnx/builder.js';
import type { Attributes } from '../../interchange/onnx/proto.js';
import { bytesPerElement, type DType, isFloat } from '../../tensor/dtype.js';
import { Value } from '../graph.js';
import type { Args, Lowering, Lowerings } from './lowering.js';

/** The operands of a formula, all in the result's dtype; `n` makes a number of that dtype. */
type Formula = (b: Builder, x: string, n: (operand: Operand) => string, args: Args) => string;

const formula =
  (build: Formula): Lowering =>
  (b, args, out) => {
    const n = (operand: Operand): string => b.operand(operand, out.dtype);
    return build(b, n(args.at(0)), n, args);
  };

const unary = (opType: string, attributes?: Attributes): Lowering =>
  formula((b, x) => b.op(opType, [x], attributes));
const binary = (opType: string): Lowering => formula((b, x, n, args) => b.op(opType, [x, n(args.at(1))]));
const logical =
  (opType: string, arity: number): Lowering =>
  (b, args, out) => {
    if (out.dtype !== 'bool') b.refuse('it is exported for booleans only');
    return b.op(
      opType,
      range(arity).map((index) => b.operand(args.at(index), 'bool')),
    );
  };

function scaled(
  b: Builder,
  name: string,
  alpha: Operand | undefined,
  n: (operand: Operand) => string,
): string {
  return alpha === undefined || alpha === 1 ? name : b.op('Mul', [name, n(alpha)]);
}

/** The dtype that libtorch compares two operands in. */
function commonDtype(first: Value, second: Operand): DType {
  const other =
    second instanceof Value
      ? second.dtype
      : typeof second === 'number' && !Number.isInteger(second) && !isFloat(first.dtype)
        ? 'float32'
        : first.dtype;
  const rank = (dtype: DType): number => (isFloat(dtype) ? 16 : 0) + bytesPerElement(dtype);
  const wider = rank(other) > rank(first.dtype) ? other : first.dtype;
  return rank(wider) < 4 ? 'int32' : wider;
}

const comparison =
  (opType: string, negated: boolean = false): Lowering =>
  (b, { self, other }) => {
    const result = b.op(
      opType,
      [self, other].map((operand) => b.operand(operand, commonDtype(self, other))),
    );
    return negated ? b.op('Not', [result]) : result;
  };

function divide(b: Builder, { self, other }: Args, out: Value, rounding: string | null | undefined): string {
  if (!rounding) return b.op('Div', [b.operand(self, out.dtype), b.operand(other, out.dtype)]);
  const quotient = b.op('Div', [b.operand(self, 'float64'), b.operand(other, 'float64')]);
  const whole = b.cast(rounding === 'floor' ? b.op('Floor', [quotient]) : quotient, 'float64', 'int64');
  return b.cast(whole, 'int64', out.dtype);
}

function clamp(
  b: Builder,
  x: string,
  n: (operand: Operand) => string,
  min?: Operand | null,
  max?: Operand | null,
): string {
  if (!(min instanceof Value) && !(max instanceof Value))
    return b.op('Clip', [
      x,
      ...[min, max].map((bound) => (bound === null || bound === undefined ? '' : n(bound))),
    ]);
  const raised = min === null || min === undefined ? x : b.op('Max', [x, n(min)]);
  return max === null || max === undefined ? raised : b.op('Min', [raised, n(max)]);
}

const gelu: Formula = (b, x, n, args) => {
  const cubic = (): string => b.op('Add', [x, b.op('Mul', [b.op('Pow', [x, n(3)]), n(0.044715)])]);
  const curve =
    args.get<string>('approximate') === 'tanh'
      ? b.op('Tanh', [b.op('Mul', [cubic(), n(Math.sqrt(2 / Math.PI))])])
      : b.op('Erf', [b.op('Div', [x, n(Math.SQRT2)])]);
  return b.op('Mul', [b.op('Mul', [x, b.op('Add', [curve, n(1)])]), n(0.5)]);
};

function reducedAxes(args: Args): number[] {
  const dims = [args.get<number | number[] | null>('dim') ?? []].flat();
  return dims.length > 0 ? dims : range(args.self.rank);
}

function reduce(
  b: Builder,
  opType: string,
  x: string,
  args: Args,
  keepdims: boolean = args.keepdim ?? false,
): string {
  const axes = reducedAxes(args);
  if (axes.length === 0) return x;
  return opType === 'ReduceSum'
    ? b.op(opType, [x, b.literal(axes)], { keepdims })
    : b.op(opType, [x], { axes, keepdims });
}

const reduction = (opType: string): Lowering => formula((b, x, _, args) => reduce(b, opType, x, args));
const truth =
  (opType: string): Lowering =>
  (b, args) =>
    b.cast(reduce(b, opType, b.cast(b.operand(args.self, 'bool'), 'bool', 'int32'), args), 'int32', 'bool');

const position =
  (opType: string): Lowering =>
  (b, { self, dim, keepdim }, out) =>
    typeof dim === 'number'
      ? b.op(opType, [b.input(self)], { axis: dim, keepdims: keepdim })
      : b.reshape(b.op(opType, [b.reshape(b.input(self), [-1])]), out.dims);

const extreme =
  (name: 'Max' | 'Min'): Lowering =>
  (b, args, out, outputs) => {
    if (args.other !== undefined) return binary(name)(b, args, out, outputs);
    const lowerings = [reduction(`Reduce${name}`), position(`Arg${name}`)];
    return outputs.flatMap((output, index) => lowerings[index](b, args, output, outputs));
  };

const variance: Formula = (b, x, n, args) => {
  const centred = b.op('Sub', [x, reduce(b, 'ReduceMean', x, args, true)]);
  const count = reducedAxes(args)
    .map((axis) => n(args.self.dims.at(axis) ?? 1))
    .reduce((a, c) => b.op('Mul', [a, c]));
  const correction =
    args.get<number | null>('correction') ?? Number(args.get<boolean | undefined>('unbiased') ?? true);
  return b.op('Div', [reduce(b, 'ReduceSumSquare', centred, args), b.op('Sub', [count, n(correction)])]);
};

/** ONNX Runtime selects numbers only. */
function select(b: Builder, condition: Value, chosen: Operand, other: Operand, { dtype }: Value): string {
  const through = dtype === 'bool' ? 'int32' : dtype;
  return b.cast(
    b.op('Where', [b.operand(condition, 'bool'), b.operand(chosen, through), b.operand(other, through)]),
    through,
    dtype,
  );
}

const SAME_NAME =
  'Neg Abs Sign Sqrt Reciprocal Exp Log Sin Cos Erf Round Floor Ceil Relu Sigmoid Tanh HardSwish'.split(' ');

export const MATH: Lowerings = {
  ...Object.fromEntries(SAME_NAME.map((opType) => [opType.toLowerCase(), unary(opType)])),
  add: formula((b, x, n, args) => b.op('Add', [x, scaled(b, n(args.other), args.get('alpha'), n)])),
  sub: formula((b, x, n, args) => b.op('Sub', [x, scaled(b, n(args.other), args.get('alpha'), n)])),
  rsub: formula((b, x, n, args) => b.op('Sub', [n(args.other), scaled(b, x, args.get('alpha'), n)])),
  mul: (b, args, out, outputs) =>
    (out.dtype === 'bool' ? logical('And', 2) : binary('Mul'))(b, args, out, outputs),
  'div true_divide': (b, args, out) => divide(b, args, out, args.get<string | null>('rounding_mode')),
  floor_divide: (b, args, out) => divide(b, args, out, 'floor'),
  remainder: formula((b, x, n, args) =>
    b.op('Sub', [x, b.op('Mul', [n(args.other), divide(b, args, args.self, 'floor')])]),
  ),
  pow: binary('Pow'),
  maximum: binary('Max'),
  minimum: binary('Min'),
  square: formula((b, x) => b.op('Mul', [x, x])),
  rsqrt: formula((b, x) => b.op('Reciprocal', [b.op('Sqrt', [x])])),
  log2: formula((b, x, n) => b.op('Div', [b.op('Log', [x]), n(Math.LN2)])),
  exp2: formula((b, x, n) => b.op('Pow', [n(2), x])),
  lerp: formula((b, x, n, args) =>
    b.op('Add', [x, b.op('Mul', [b.op('Sub', [n(args.at(1)), x]), n(args.at(2))])]),
  ),
  'clamp clip clamp_min clamp_max': formula((b, x, n, args) =>
    clamp(b, x, n, args.get('min'), args.get('max')),
  ),

  hardtanh: formula((b, x, n, args) => clamp(b, x, n, args.at(1), args.at(2))),
  relu6: formula((b, x, n) => clamp(b, x, n, 0, 6)),
  leaky_relu: formula((b, x, _, args) => b.op('LeakyRelu', [x], { alpha: { float: args.at(1) } })),
  elu: formula((b, x, _, args) => b.op('Elu', [x], { alpha: { float: args.at(1) } })),
  prelu: formula((b, x, _, { self, weight }) =>
    b.op('PRelu', [x, b.reshape(b.input(weight), [-1, ...self.dims.slice(2).map(() => 1)])]),
  ),
  hardsigmoid: unary('HardSigmoid', { alpha: { float: 1 / 6 } }),
  silu: formula((b, x) => b.op('Mul', [x, b.op('Sigmoid', [x])])),
  mish: formula((b, x) => b.op('Mul', [x, b.op('Tanh', [b.op('Softplus', [x])])])),
  gelu: formula(gelu),
  'softmax _safe_softmax': formula((b, x, _, { dim }) => b.op('Softmax', [x], { axis: dim })),
  log_softmax: formula((b, x, _, { dim }) => b.op('LogSoftmax', [x], { axis: dim })),

  eq: comparison('Equal'),
  ne: comparison('Equal', true),
  lt: comparison('Less'),
  le: comparison('LessOrEqual'),
  gt: comparison('Greater'),
  ge: comparison('GreaterOrEqual'),
  'logical_and __and__ bitwise_and': logical('And', 2),
  'logical_or __or__ bitwise_or': logical('Or', 2),
  'logical_not bitwise_not': logical('Not', 1),
  isnan: (b, { self }) => b.op('IsNaN', [b.input(self)]),
  isfinite: (b, { self }) => b.op('Less', [b.op('Abs', [b.input(self)]), b.literal(Infinity, self.dtype)]),
  where: (b, args, out) => select(b, args.at(0), args.at(1), args.at(2), out),
  masked_fill: (b, args, out) => select(b, args.at(1), args.at(2), args.self, out),

  sum: reduction('ReduceSum'),
  mean: reduction('ReduceMean'),
  amax: reduction('ReduceMax'),
  amin: reduction('ReduceMin'),
  max: extreme('Max'),
  min: extreme('Min'),
  argmax: position('ArgMax'),
  argmin: position('ArgMin'),
  all: truth('ReduceMin'),
  any: truth('ReduceMax'),
  var: formula(variance),
  std: formula((b, ...rest) => b.op('Sqrt', [variance(b, ...rest)])),
  'linalg_vector_norm norm': formula((b, x, _, args) => {
    const order = args.at<number | null>(1) ?? 2;
    return order === 1 || order === 2
      ? reduce(b, `ReduceL${order}`, x, args)
      : b.refuse('only the 1-norm and the 2-norm are exported');
  }),
  cumsum: formula((b, x, _, { dim }) => b.op('CumSum', [x, b.literal(dim)])),
  topk: (b, args) =>
    b.ops(
      'TopK',
      [b.input(args.self), b.sizes([args.get('k')])],
      { axis: args.dim, largest: args.get<boolean>('largest') },
      2,
    ),
  sort: (b, args) =>
    b.ops(
      'TopK',
      [b.input(args.self), b.sizes([args.self.dims.at(args.dim) ?? 1])],
      { axis: args.dim, largest: args.get<boolean>('descending') },
      2,
    ),
};
