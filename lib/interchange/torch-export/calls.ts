// What a node's target does. Only operators on tensors and arithmetic on sizes can be named, so a file runs no code.
import { call, type Operator, resolveOperator } from '../../tensor/dispatch.js';
import { dtypeCode } from '../../tensor/dtype.js';
import { asTensor, Tensor } from '../../tensor/tensor.js';
import { runOperator } from '../program/expansions.js';
import { Float } from './arguments.js';

/** A call, with arguments under their names in the operator's schema and in the node's order. */
export type Call = (args: Record<string, unknown>) => unknown;

const ON_SIZES: Partial<Record<string, (...numbers: number[]) => number | boolean>> = {
  '_operator.add': (a, b) => a + b,
  '_operator.sub': (a, b) => a - b,
  '_operator.mul': (a, b) => a * b,
  '_operator.truediv': (a, b) => a / b,
  '_operator.floordiv': (a, b) => Math.floor(a / b),
  '_operator.mod': (a, b) => a - b * Math.floor(a / b),
  '_operator.pow': (a, b) => a ** b,
  '_operator.neg': (a) => 0 - a,
  '_operator.pos': (a) => a,
  '_operator.lshift': (a, b) => a * 2 ** b,
  '_operator.rshift': (a, b) => Math.floor(a / 2 ** b),
  '_operator.eq': (a, b) => a === b,
  '_operator.ne': (a, b) => a !== b,
  '_operator.lt': (a, b) => a < b,
  '_operator.le': (a, b) => a <= b,
  '_operator.gt': (a, b) => a > b,
  '_operator.ge': (a, b) => a >= b,
  '_operator.and_': (a, b) => Boolean(a && b),
  '_operator.or_': (a, b) => Boolean(a || b),
  'math.trunc': Math.trunc,
  'math.floor': Math.floor,
  'math.ceil': Math.ceil,
  'torch.sym_not': (a) => !a,
  'torch.sym_int': Math.trunc,
  'torch.sym_float': (a) => a,
  'torch.sym_ite': (condition, a, b) => (condition ? a : b),
  'torch.sym_max': Math.max,
  'torch.sym_min': Math.min,
  'torch._sym_sqrt': Math.sqrt,
  'torch.sym_sqrt': Math.sqrt,
};

/** Hints for compilers, with no result. */
export const HINT = /^torch\.ops\.aten\.(_assert_tensor_metadata|sym_constrain_range(_for_size)?)\./;

/** These touch files or the terminal, or swap a tensor's memory. */
const FORBIDDEN =
  /^(from_file|save|_print|warn|set_?|set_data|resize_?|_resize_output_?|record_stream|_backward)$/;

/**
 * What decomposing a program makes of the operators that every pass knows, and which of those has the same first result.
 * The arguments that it lacks are given here.
 */
const FIRST_RESULT_BY: Partial<Record<string, [operator: string, args?: Record<string, unknown>]>> = {
  _native_batch_norm_legit_no_training: ['batch_norm', { training: false, cudnn_enabled: false }],
  native_layer_norm: ['layer_norm'],
  max_pool2d_with_indices: ['max_pool2d'],
  max_pool3d_with_indices: ['max_pool3d'],
  _adaptive_avg_pool2d: ['adaptive_avg_pool2d'],
  native_dropout: ['dropout'],
};

/** The target that a node has in its plain form, if nothing reads more than its first result. */
export function plainTargetOf(target: string): { target: string; args: Record<string, unknown> } | undefined {
  const [operator, args = {}] = FIRST_RESULT_BY[target.split('.').at(-2) ?? ''] ?? [];
  return operator ? { target: `torch.ops.aten.${operator}.default`, args } : undefined;
}

const numberOf = (value: unknown): number => (value instanceof Float ? value.float : Number(value));
const isScalar = (value: unknown): boolean =>
  value instanceof Float || typeof value === 'number' || typeof value === 'boolean';

function operatorNamed(name: string): Operator | undefined {
  try {
    return resolveOperator(name);
  } catch {
    return undefined;
  }
}

function scalarTensor(value: unknown): Tensor {
  const whole = typeof value === 'boolean' ? 'bool' : 'int64';
  return call(
    'scalar_tensor',
    value,
    dtypeCode(value instanceof Float || !Number.isInteger(Number(value)) ? 'float32' : whole),
  );
}

/** Python passes a number where a schema has a tensor. Most such operators have an overload for that. */
function callOperator(
  operator: Operator,
  byScalar: Operator | undefined,
  args: Record<string, unknown>,
): unknown {
  const takesScalar = byScalar && isScalar(args.other) && operator.parameters[1]?.type === 'Tensor';
  const { name, parameters } = takesScalar ? byScalar : operator;
  const values = parameters.map(({ name: key, type }) => {
    const value = args[key];
    if (/^Tensor\??$/.test(type) && isScalar(value)) return scalarTensor(value);
    if (!(value instanceof Float)) return value;
    return type.startsWith('Scalar') ? { float: value.float } : value.float;
  });
  return runOperator(name, values);
}

/** The call for a target, or nothing if it is none of ours. */
export function callOf(target: string): Call | undefined {
  const onSizes = Object.hasOwn(ON_SIZES, target) ? ON_SIZES[target] : undefined;
  if (onSizes) return (args) => onSizes(...Object.values(args).map(numberOf));
  const [, namespace, base = '', overload = ''] =
    /^torch\.ops\.(aten|torchvision)\.(\w+)\.(\w+)$/.exec(target) ?? [];
  if (!namespace || FORBIDDEN.test(base)) return undefined;
  if (base === 'sym_size') return ({ self, dim }) => asTensor(self).size(Number(dim));
  if (base === 'sym_numel') return ({ self }) => asTensor(self).numel();
  const name = `${namespace}::${base}.${overload === 'default' ? '' : overload}`;
  const operator = operatorNamed(name);
  const byScalar = operatorNamed(name.replace(/\.(Tensor|$)/, '.Scalar'));
  return operator && ((args) => callOperator(operator, byScalar, args));
}
