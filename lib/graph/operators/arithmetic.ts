import { range } from '../../common/numbers.js';
import { bytesPerElement, type DType, isFloat } from '../../tensor/dtype.js';
import { Value } from '../graph.js';
import { binary, clamped, elementwise, formula, type Formula, type Typed, unary } from './formula.js';
import type { Args, Builder, Lowering, Operand } from './lowering.js';
import { clampPostOps, productPostOps, quotientPostOps, sumPostOps } from './post-ops.js';
import type { Operators } from './traits.js';

const logical =
  (opType: string, arity: number): Lowering =>
  (b, args, out) => {
    if (out.dtype !== 'bool') b.refuse('it is exported for booleans only');
    return b.op(
      opType,
      range(arity).map((index) => b.operand(args.at(index), 'bool')),
    );
  };

function scaled(b: Builder, name: string, alpha: Operand | undefined, n: Typed): string {
  return alpha === undefined || alpha === 1 ? name : b.op('Mul', [name, n(alpha)]);
}

/** The dtype that libtorch compares two operands in. */
function commonDtype(first: Value, second: Operand): DType {
  const isFraction = typeof second === 'number' && !Number.isInteger(second);
  const scalarDtype = isFraction && !isFloat(first.dtype) ? 'float32' : first.dtype;
  const other = second instanceof Value ? second.dtype : scalarDtype;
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

/** ONNX Runtime selects numbers only. */
function select(b: Builder, condition: Value, chosen: Operand, other: Operand, { dtype }: Value): string {
  const through = dtype === 'bool' ? 'int32' : dtype;
  const operands = [b.operand(condition, 'bool'), b.operand(chosen, through), b.operand(other, through)];
  return b.cast(b.op('Where', operands), through, dtype);
}

const multiplication: Lowering = (b, args, out, outputs) => {
  const lower = out.dtype === 'bool' ? logical('And', 2) : binary('Mul');
  return lower(b, args, out, outputs);
};

const remainder =
  (rounding: 'floor' | 'trunc'): Lowering =>
  (b, args, out) => {
    const [x, divisor] = [args.self, args.other].map((operand) => b.operand(operand, out.dtype));
    return b.op('Sub', [x, b.op('Mul', [divisor, divide(b, args, out, rounding)])]);
  };

/** Whole numbers are round already, and ONNX rounds floats only. */
const rounding = (build: Formula): Lowering =>
  formula((b, x, n, args) => (isFloat(args.self.dtype) ? build(b, x, n, args) : x));

const round: Formula = (b, x, n, args) => {
  const decimals = args.get<number | undefined>('decimals') ?? 0;
  if (decimals === 0) return b.op('Round', [x]);
  const [there, back] = decimals > 0 ? ['Mul', 'Div'] : ['Div', 'Mul'];
  const factor = n(10 ** Math.abs(decimals));
  return b.op(back, [b.op('Round', [b.op(there, [x, factor])]), factor]);
};

const withoutNan: Formula = (b, x, n, args) => {
  const largest = 3.4028234663852886e38;
  const instead = (test: string, name: string, fallback: number, others: string): string =>
    b.op('Where', [test, n(args.get<number | null>(name) ?? fallback), others]);
  const low = instead(b.op('Equal', [x, n(-Infinity)]), 'neginf', -largest, x);
  const high = instead(b.op('Equal', [x, n(Infinity)]), 'posinf', largest, low);
  return instead(b.op('IsNaN', [x]), 'nan', 0, high);
};

/** `self + value * (first op second)`. */
const addCombined = (opType: string): Lowering =>
  formula((b, x, n, args) =>
    b.op('Add', [x, scaled(b, b.op(opType, [n(args.at(1)), n(args.at(2))]), args.get('value'), n)]),
  );

const interpolation: Formula = (b, x, n, args) =>
  b.op('Add', [x, b.op('Mul', [b.op('Sub', [n(args.at(1)), x]), n(args.at(2))])]);

const SAME_NAME =
  'Neg Abs Sign Sqrt Reciprocal Exp Log Erf Sin Cos Tan Asin Acos Atan Sinh Cosh Asinh Acosh Atanh'.split(
    ' ',
  );

/** The operator table's arithmetic, comparisons and logic. */
export const ARITHMETIC_OPERATORS: Operators = {
  ...Object.fromEntries(SAME_NAME.map((opType) => [opType.toLowerCase(), elementwise(unary(opType))])),
  add: elementwise(
    formula((b, x, n, args) => b.op('Add', [x, scaled(b, n(args.other), args.get('alpha'), n)])),
    sumPostOps(1),
  ),
  sub: elementwise(
    formula((b, x, n, args) => b.op('Sub', [x, scaled(b, n(args.other), args.get('alpha'), n)])),
    sumPostOps(-1),
  ),
  rsub: elementwise(
    formula((b, x, n, args) => b.op('Sub', [n(args.other), scaled(b, x, args.get('alpha'), n)])),
  ),
  mul: elementwise(multiplication, productPostOps),
  'div true_divide': elementwise(
    (b, args, out) => divide(b, args, out, args.get<string | null>('rounding_mode')),
    quotientPostOps,
  ),
  floor_divide: elementwise((b, args, out) => divide(b, args, out, 'floor')),
  remainder: elementwise(remainder('floor')),
  fmod: elementwise(remainder('trunc')),
  round: elementwise(rounding(round)),
  floor: elementwise(rounding((b, x) => b.op('Floor', [x]))),
  ceil: elementwise(rounding((b, x) => b.op('Ceil', [x]))),
  trunc: elementwise(rounding((b, x) => b.op('Mul', [b.op('Sign', [x]), b.op('Floor', [b.op('Abs', [x])])]))),
  log1p: elementwise(formula((b, x, n) => b.op('Log', [b.op('Add', [x, n(1)])]))),
  log10: elementwise(formula((b, x, n) => b.op('Div', [b.op('Log', [x]), n(Math.LN10)]))),
  expm1: elementwise(formula((b, x, n) => b.op('Sub', [b.op('Exp', [x]), n(1)]))),
  nan_to_num: elementwise(formula(withoutNan)),
  addcmul: { onnx: addCombined('Mul') },
  addcdiv: { onnx: addCombined('Div') },
  outer: { onnx: formula((b, x, n, args) => b.op('Mul', [b.reshape(x, [-1, 1]), n(args.at(1))])) },
  pow: elementwise(binary('Pow')),
  maximum: elementwise(binary('Max')),
  minimum: elementwise(binary('Min')),
  square: elementwise(formula((b, x) => b.op('Mul', [x, x]))),
  rsqrt: elementwise(formula((b, x) => b.op('Reciprocal', [b.op('Sqrt', [x])]))),
  log2: elementwise(formula((b, x, n) => b.op('Div', [b.op('Log', [x]), n(Math.LN2)]))),
  exp2: elementwise(formula((b, x, n) => b.op('Pow', [n(2), x]))),
  lerp: elementwise(formula(interpolation)),
  'clamp clip clamp_min clamp_max': elementwise(
    formula((b, x, n, args) => clamped(b, x, n, args.get('min'), args.get('max'))),
    clampPostOps,
  ),

  eq: elementwise(comparison('Equal')),
  ne: elementwise(comparison('Equal', true)),
  lt: elementwise(comparison('Less')),
  le: elementwise(comparison('LessOrEqual')),
  gt: elementwise(comparison('Greater')),
  ge: elementwise(comparison('GreaterOrEqual')),
  'logical_and __and__ bitwise_and': elementwise(logical('And', 2)),
  'logical_or __or__ bitwise_or': elementwise(logical('Or', 2)),
  'logical_xor __xor__ bitwise_xor': elementwise(logical('Xor', 2)),
  isinf: elementwise((b, { self }) => b.op('IsInf', [b.input(self)])),
  'logical_not bitwise_not': elementwise(logical('Not', 1)),
  isnan: elementwise((b, { self }) => b.op('IsNaN', [b.input(self)])),
  isfinite: elementwise((b, { self }) =>
    b.op('Less', [b.op('Abs', [b.input(self)]), b.literal(Infinity, self.dtype)]),
  ),
  where: elementwise((b, args, out) => select(b, args.at(0), args.at(1), args.at(2), out)),
  masked_fill: elementwise((b, args, out) => select(b, args.at(1), args.at(2), args.self, out)),
};
