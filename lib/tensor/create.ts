import { describeValue } from '../common/errors.js';
import { product } from '../common/numbers.js';
import { checkOptions, keysOf } from '../common/objects.js';
import type { Operand } from './arithmetic.js';
import { checkDevice, type Device } from './device.js';
import { call } from './dispatch.js';
import {
  ARRAY_CLASSES,
  bytesOf,
  type DType,
  dtypeCode,
  optionalDtypeCode,
  type TypedArray,
} from './dtype.js';
import { native } from './native.js';
import { tidy } from './scope.js';
import { type Nested, type Shape, Tensor } from './tensor.js';

/** By default: `float32`, on the CPU, without a gradient. */
export interface TensorOptions {
  dtype?: DType;
  device?: Device;
  requiresGrad?: boolean;
}

type Element = number | bigint | boolean;

const isElement = (value: unknown): value is Element =>
  ['number', 'bigint', 'boolean'].includes(typeof value);
/** Those that no dtype holds are refused where they are read. */
const isTypedArray = (value: unknown): value is TypedArray => ArrayBuffer.isView(value);

const OPTION_NAMES = ['dtype', 'device', 'requiresGrad'];

/** Copies row-major bytes into a tensor. */
export function fromBytes(bytes: Uint8Array, dtype: DType, shape: Shape): Tensor {
  return new Tensor(native().fromBytes(bytes, dtypeCode(dtype), shape));
}

function flattenNested(data: unknown): { elements: Element[]; shape: number[] } {
  const isList = (value: unknown): value is ArrayLike<unknown> =>
    Array.isArray(value) || ArrayBuffer.isView(value);
  const shape: number[] = [];
  for (let first = data; isList(first) && shape.length < 64; first = first[0]) shape.push(first.length);
  const elements: Element[] = [];
  const visit = (value: unknown, depth: number): void => {
    if (isList(value) ? value.length !== shape[depth] : depth < shape.length) {
      throw new TypeError(
        `tensor() needs rows of equal length; the first ones give shape [${shape.join(', ')}].`,
      );
    }
    if (isList(value)) for (let index = 0; index < value.length; index++) visit(value[index], depth + 1);
    else if (isElement(value)) elements.push(value);
    else throw new TypeError(`tensor() takes numbers or booleans, but got ${describeValue(value)}.`);
  };
  visit(data, 0);
  return { elements, shape };
}

/** The data in a typed array that loses nothing, the shape, and the dtype that it asks for. */
function readData(data: unknown): { array: TypedArray; held: DType; shape: Shape; dtype: DType } {
  if (isTypedArray(data)) {
    const name = data[Symbol.toStringTag]?.replace('Clamped', '');
    const held = keysOf(ARRAY_CLASSES).find((dtype) => ARRAY_CLASSES[dtype]?.name === name);
    if (!held) {
      throw new TypeError(`No dtype holds ${describeValue(data)}; use an Int32Array or a Float64Array.`);
    }
    return { array: data, held, shape: [data.length], dtype: held };
  }
  const { elements, shape } = flattenNested(data);
  if (elements.length > 0 && elements.every((element) => typeof element === 'bigint')) {
    return { array: BigInt64Array.from(elements), held: 'int64', shape, dtype: 'int64' };
  }
  const dtype =
    elements.length > 0 && elements.every((element) => typeof element === 'boolean') ? 'bool' : 'float32';
  return { array: new Float64Array(elements.map(Number)), held: 'float64', shape, dtype };
}

function finish(created: Tensor, { requiresGrad }: TensorOptions): Tensor {
  if (requiresGrad !== undefined) created.requiresGrad = requiresGrad;
  return created;
}

/**
 * Copies a number, nested arrays or a typed array into a tensor. Numbers give `float32`, bigints
 * `int64`, booleans `bool`, and a typed array its own type, unless `dtype` says otherwise.
 */
export function tensor(
  data: Nested<Element | TypedArray>,
  options: TensorOptions & { shape?: Shape } = {},
): Tensor {
  checkOptions('tensor()', options, [...OPTION_NAMES, 'shape']);
  const { array, held, ...found } = readData(data);
  const { shape = found.shape, dtype = found.dtype, device } = options;
  if (!Array.isArray(shape) || product(shape) !== array.length) {
    throw new TypeError(`tensor() got ${array.length} values, which do not fill shape [${String(shape)}].`);
  }
  return tidy(() => finish(fromBytes(bytesOf(array), held, shape).to({ dtype, device }), options));
}

/** Calls a factory operator, whose last parameters are always dtype, layout and device. */
function create(name: string, leading: unknown[], options: TensorOptions, dtype: DType = 'float32'): Tensor {
  checkOptions('A new tensor', options, OPTION_NAMES);
  return call(name, ...leading, dtypeCode(options.dtype ?? dtype), null, checkDevice(options.device));
}

/** Uninitialised memory, for callers that fill it at once. */
export function empty(shape: Shape, options: TensorOptions = {}): Tensor {
  return create('empty.memory_format', [shape], options);
}

/** Every element is `value`. */
export function full(shape: Shape, value: number | boolean, options: TensorOptions = {}): Tensor {
  return finish(
    create('full', [shape, value], options, typeof value === 'boolean' ? 'bool' : 'float32'),
    options,
  );
}

/** Every element is 0. */
export function zeros(shape: Shape, options: TensorOptions = {}): Tensor {
  return full(shape, 0, options);
}

/** Every element is 1. */
export function ones(shape: Shape, options: TensorOptions = {}): Tensor {
  return full(shape, 1, options);
}

/** Takes the shape and memory layout of `like`, and by default its dtype and device. */
export function fullLike(like: Tensor, value: number, options: TensorOptions = {}): Tensor {
  checkOptions('A new tensor', options, OPTION_NAMES);
  const { dtype, device } = options;
  return finish(call('full_like', like, value, optionalDtypeCode(dtype), null, checkDevice(device)), options);
}

/** `fullLike` with 0. */
export function zerosLike(like: Tensor, options: TensorOptions = {}): Tensor {
  return fullLike(like, 0, options);
}

/** `fullLike` with 1. */
export function onesLike(like: Tensor, options: TensorOptions = {}): Tensor {
  return fullLike(like, 1, options);
}

/** `arange(end)` or `arange(start, end, step = 1)`; `int64` when all are integers. */
export function arange(end: number, options?: TensorOptions): Tensor;
export function arange(start: number, end: number, options?: TensorOptions): Tensor;
export function arange(start: number, end: number, step: number, options?: TensorOptions): Tensor;
export function arange(...args: (number | TensorOptions | undefined)[]): Tensor {
  const last = args.at(-1);
  const bounds = typeof last === 'number' ? args : args.slice(0, -1);
  const options = typeof last === 'number' ? {} : (last ?? {});
  const [start, end, step = 1] = bounds.length === 1 ? [0, bounds[0]] : bounds;
  const dtype = bounds.every(Number.isInteger) ? 'int64' : 'float32';
  return finish(create('arange.start_step', [start, end, step], options, dtype), options);
}

/** The identity matrix, `[size, size]`. */
export function eye(size: number, options: TensorOptions = {}): Tensor {
  return finish(create('eye', [size], options), options);
}

/** From the standard normal distribution. */
export function randn(shape: Shape, options: TensorOptions = {}): Tensor {
  return finish(empty(shape, options).normal_(), options);
}

/** Uniform in [0, 1). */
export function rand(shape: Shape, options: TensorOptions = {}): Tensor {
  return finish(empty(shape, options).uniform_(), options);
}

/** Integers from `low` up to, but without, `high`; `int64` by default. */
export function randint(low: number, high: number, shape: Shape, options: TensorOptions = {}): Tensor {
  return finish(
    call('random_.from', create('empty.memory_format', [shape], options, 'int64'), low, high),
    options,
  );
}

/** The numbers below `length`, in a random order. */
export function randperm(length: number): Tensor {
  return tidy(() => rand([length], { dtype: 'float64' }).sort().indices);
}

/** Joins tensors along a dimension that they have. */
export function cat(tensors: readonly Tensor[], dim: number = 0): Tensor {
  return call('cat', tensors, dim);
}

/** Joins tensors of one shape along a new dimension. */
export function stack(tensors: readonly Tensor[], dim: number = 0): Tensor {
  return call('stack', tensors, dim);
}

/** Takes from `chosen` where `condition` holds, and from `other` elsewhere. */
export function where(condition: Tensor, chosen: Operand, other: Operand): Tensor {
  const overloads = typeof chosen === 'object' ? ['self', 'ScalarOther'] : ['ScalarSelf', 'Scalar'];
  return call(`where.${overloads[typeof other === 'object' ? 0 : 1]}`, condition, chosen, other);
}
