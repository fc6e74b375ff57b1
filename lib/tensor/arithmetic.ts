import { checkOptions, isPlainObject } from '../common/objects.js';
import { TensorBase } from './base.js';
import { call, callForMany } from './dispatch.js';
import type { Tensor } from './tensor.js';

/** The other side of an elementwise operation. */
export type Operand = Tensor | number | bigint | boolean;
/** One dimension or size, or several. */
export type Dims = number | readonly number[];

/** `keepdim` leaves reduced dimensions in place, with size 1. */
export interface ReduceOptions<Dim = Dims> {
  dim?: Dim;
  keepdim?: boolean;
}

/** The options of `var` and `std`. */
export interface SpreadOptions extends ReduceOptions {
  /** Subtracted from the count in the divisor; 1 by default. */
  correction?: number;
}

/** Elements, with the positions that they came from. */
export interface ValuesAndIndices {
  values: Tensor;
  indices: Tensor;
}

/** Reductions take `(dim, options)` or `({ dim, ...options })`. */
function reduction<Dim>(
  dim: Dim | ReduceOptions<Dim> | undefined,
  options: object = {},
  extra: string[] = [],
): { dim?: Dim; keepdim: boolean; correction?: number } {
  const given = isPlainObject(dim) ? dim : options;
  checkOptions('A reduction', given, ['dim', 'keepdim', ...extra]);
  return { keepdim: false, ...(given === dim ? {} : { dim: dim as Dim }), ...given };
}

function withIndices([values, indices]: Tensor[]): ValuesAndIndices {
  return { values, indices };
}

type Overloads = readonly [tensor: string, scalar: string];

// Looked up, not concatenated, because a fresh string must be hashed again on every call.
const BINARY = Object.fromEntries(
  'add sub mul div add_ sub_ mul_ div_ remainder eq ne lt le gt ge'
    .split(' ')
    .map((name): [string, Overloads] => [name, [`${name}.Tensor`, `${name}.Scalar`]]),
);

function binary([tensor, scalar]: Overloads, self: TensorBase, other: Operand, alpha?: number): Tensor {
  return call(typeof other === 'object' ? tensor : scalar, self, other, alpha);
}

function alphaOf(options: { alpha?: number } | undefined): number | undefined {
  if (options !== undefined) checkOptions('add and sub', options, ['alpha']);
  return options?.alpha;
}

/** `Tensor`'s mathematics. Each method is PyTorch's of that name; one ending in `_` works in place. */
// prettier-ignore
export abstract class TensorArithmetic extends TensorBase {
  /** `this + alpha * other`, broadcasting. */
  add(other: Operand, options?: { alpha?: number }): Tensor { return binary(BINARY.add, this, other, alphaOf(options)); }
  sub(other: Operand, options?: { alpha?: number }): Tensor { return binary(BINARY.sub, this, other, alphaOf(options)); }
  mul(other: Operand): Tensor { return binary(BINARY.mul, this, other); }
  /** True division: integers give floats. */
  div(other: Operand): Tensor { return binary(BINARY.div, this, other); }
  /** Takes the divisor's sign, as Python's `%` does. */
  remainder(other: Operand): Tensor { return binary(BINARY.remainder, this, other); }
  pow(exponent: Operand): Tensor { return binary(['pow.Tensor_Tensor', 'pow.Tensor_Scalar'], this, exponent); }
  maximum(other: Tensor): Tensor { return call('maximum', this, other); }
  minimum(other: Tensor): Tensor { return call('minimum', this, other); }
  /** `this + weight * (end - this)`. */
  lerp(end: Tensor, weight: number): Tensor { return call('lerp.Scalar', this, end, weight); }
  /** Either bound may be `null`. */
  clamp(min: number | null, max: number | null = null): Tensor { return call('clamp', this, min, max); }
  matmul(other: Tensor): Tensor { return call('matmul', this, other); }

  neg(): Tensor { return call('neg', this); }
  abs(): Tensor { return call('abs', this); }
  sign(): Tensor { return call('sign', this); }
  square(): Tensor { return this.pow(2); }
  sqrt(): Tensor { return call('sqrt', this); }
  rsqrt(): Tensor { return call('rsqrt', this); }
  reciprocal(): Tensor { return call('reciprocal', this); }
  exp(): Tensor { return call('exp', this); }
  log(): Tensor { return call('log', this); }
  sin(): Tensor { return call('sin', this); }
  cos(): Tensor { return call('cos', this); }
  erf(): Tensor { return call('erf', this); }
  /** Halves go to the even neighbour. */
  round(): Tensor { return call('round', this); }
  floor(): Tensor { return call('floor', this); }
  ceil(): Tensor { return call('ceil', this); }
  relu(): Tensor { return call('relu', this); }
  sigmoid(): Tensor { return call('sigmoid', this); }
  tanh(): Tensor { return call('tanh', this); }
  softmax(dim: number): Tensor { return call('softmax.int', this, dim); }
  logSoftmax(dim: number): Tensor { return call('log_softmax.int', this, dim); }
  cumsum(dim: number): Tensor { return call('cumsum', this, dim); }

  eq(other: Operand): Tensor { return binary(BINARY.eq, this, other); }
  ne(other: Operand): Tensor { return binary(BINARY.ne, this, other); }
  lt(other: Operand): Tensor { return binary(BINARY.lt, this, other); }
  le(other: Operand): Tensor { return binary(BINARY.le, this, other); }
  gt(other: Operand): Tensor { return binary(BINARY.gt, this, other); }
  ge(other: Operand): Tensor { return binary(BINARY.ge, this, other); }
  logicalAnd(other: Tensor): Tensor { return call('logical_and', this, other); }
  logicalOr(other: Tensor): Tensor { return call('logical_or', this, other); }
  logicalNot(): Tensor { return call('logical_not', this); }
  isnan(): Tensor { return call('isnan', this); }
  isfinite(): Tensor { return call('isfinite', this); }

  add_(other: Operand, options?: { alpha?: number }): Tensor { return binary(BINARY.add_, this, other, alphaOf(options)); }
  sub_(other: Operand, options?: { alpha?: number }): Tensor { return binary(BINARY.sub_, this, other, alphaOf(options)); }
  mul_(other: Operand): Tensor { return binary(BINARY.mul_, this, other); }
  div_(other: Operand): Tensor { return binary(BINARY.div_, this, other); }
  lerp_(end: Tensor, weight: number): Tensor { return call('lerp_.Scalar', this, end, weight); }
  clamp_(min: number | null, max: number | null = null): Tensor { return call('clamp_', this, min, max); }

  /** Over `dim`, or over everything. */
  sum(dim?: Dims | ReduceOptions, options?: ReduceOptions): Tensor { return this.#reduce('sum.dim_IntList', dim, options); }
  mean(dim?: Dims | ReduceOptions, options?: ReduceOptions): Tensor { return this.#reduce('mean.dim', dim, options); }
  amax(dim?: Dims | ReduceOptions, options?: ReduceOptions): Tensor { return this.#reduce('amax', dim, options); }
  amin(dim?: Dims | ReduceOptions, options?: ReduceOptions): Tensor { return this.#reduce('amin', dim, options); }
  all(dim?: Dims | ReduceOptions, options?: ReduceOptions): Tensor { return this.#reduce('all.dims', dim, options); }
  any(dim?: Dims | ReduceOptions, options?: ReduceOptions): Tensor { return this.#reduce('any.dims', dim, options); }
  argmax(dim?: number | ReduceOptions<number>, options?: ReduceOptions<number>): Tensor { return this.#reduce('argmax', dim, options); }
  argmin(dim?: number | ReduceOptions<number>, options?: ReduceOptions<number>): Tensor { return this.#reduce('argmin', dim, options); }
  var(dim?: Dims | SpreadOptions, options?: SpreadOptions): Tensor { return this.#spread('var.correction', dim, options); }
  std(dim?: Dims | SpreadOptions, options?: SpreadOptions): Tensor { return this.#spread('std.correction', dim, options); }
  countNonzero(dim?: number): Tensor { return call('count_nonzero', this, dim); }

  /** The vector `p`-norm. */
  norm(p: number = 2, options: ReduceOptions = {}): Tensor {
    const { dim, keepdim } = reduction<Dims>(options);
    return call('linalg_vector_norm', this, p, dim, keepdim);
  }

  /** The largest element; or along `dim`, the largest values and their indices. */
  max(): Tensor;
  max(dim: number, options?: { keepdim?: boolean }): ValuesAndIndices;
  max(dim?: number, options?: { keepdim?: boolean }): Tensor | ValuesAndIndices { return this.#extreme('max', dim, options); }

  min(): Tensor;
  min(dim: number, options?: { keepdim?: boolean }): ValuesAndIndices;
  min(dim?: number, options?: { keepdim?: boolean }): Tensor | ValuesAndIndices { return this.#extreme('min', dim, options); }

  topk(k: number, options: { dim?: number; largest?: boolean } = {}): ValuesAndIndices {
    checkOptions('topk', options, ['dim', 'largest']);
    return withIndices(callForMany('topk', this, k, options.dim, options.largest));
  }

  /** Stable: equal values keep their order. */
  sort(options: { dim?: number; descending?: boolean } = {}): ValuesAndIndices {
    checkOptions('sort', options, ['dim', 'descending']);
    return withIndices(callForMany('sort.stable', this, true, options.dim, options.descending));
  }

  #reduce(name: string, dims: Dims | ReduceOptions | undefined, options: object | undefined): Tensor {
    const { dim, keepdim } = reduction<Dims>(dims, options);
    return call(name, this, dim, keepdim);
  }

  #spread(name: string, dims: Dims | SpreadOptions | undefined, options: object | undefined): Tensor {
    const { dim, keepdim, correction } = reduction<Dims>(dims, options, ['correction']);
    return call(name, this, dim, correction, keepdim);
  }

  #extreme(name: string, dim: number | undefined, options: object | undefined): Tensor | ValuesAndIndices {
    if (dim === undefined) return call(name, this);
    return withIndices(callForMany(`${name}.dim`, this, dim, reduction(dim, options).keepdim));
  }
}
