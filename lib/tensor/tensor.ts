import { describeValue } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { type Dims, type Operand, TensorArithmetic } from './arithmetic.js';
import { checkDevice, type Device } from './device.js';
import { call, callForMany, callNamed, invoke, notify, recording, wrapResultsIn } from './dispatch.js';
import { ARRAY_CLASSES, bytesOf, type DType, isDType, optionalDtypeCode, type TypedArray } from './dtype.js';
import { type Handle, native } from './native.js';
import { tidy } from './scope.js';

/** The length of each dimension. */
export type Shape = readonly number[];
/** Arrays within arrays, to any depth. */
export type Nested<Item> = Item | readonly Nested<Item>[];

/** What to convert to. What is absent stays as it is. */
export interface ToOptions {
  dtype?: DType;
  device?: Device;
  /** `'channels_last'` speeds up convolutions on 4-D tensors, and changes no value. */
  memoryFormat?: 'contiguous' | 'channels_last';
}

const MEMORY_FORMATS = new Map<unknown, number>([
  ['contiguous', 0],
  ['channels_last', 2],
]);

/** Any argument of `to()` as checked options. */
export function toOptions(target: DType | Device | ToOptions): ToOptions {
  if (typeof target === 'string') {
    return isDType(target) || /float|int|^(double|half|long)$/.test(target)
      ? { dtype: target as DType }
      : { device: target };
  }
  checkOptions('to()', target, ['dtype', 'device', 'memoryFormat']);
  if (target.memoryFormat !== undefined && !MEMORY_FORMATS.has(target.memoryFormat)) {
    throw new TypeError("memoryFormat must be 'contiguous' or 'channels_last'.");
  }
  return target;
}

/** Shapes are written `([2, 3])` or `(2, 3)`. */
function shapeFrom(sizes: readonly (number | Shape)[]): unknown {
  return sizes.length === 1 && Array.isArray(sizes[0]) ? sizes[0] : sizes;
}

function handleOf(tensor: Tensor | null | undefined): Handle | null {
  if (tensor === null || tensor === undefined) return null;
  if (tensor instanceof Tensor) return tensor.handle;
  throw new TypeError(`A gradient must be a Tensor, but got ${describeValue(tensor)}.`);
}

function nest<Item>(flat: Item[], shape: Shape, offset: number = 0): Nested<Item> {
  if (shape.length === 0) return flat[offset];
  const inner = shape.slice(1);
  return Array.from({ length: shape[0] }, (_, index) => nest(flat, inner, offset * shape[0] + index));
}

/** An n-dimensional array in libtorch. Each method is PyTorch's of that name, in camelCase. */
// prettier-ignore
export class Tensor extends TensorArithmetic {
  #grad: Tensor | null = null;

  /** A flat, row-major copy. `int64` gives a BigInt64Array, and narrow floats a Float32Array. */
  data(): TypedArray {
    const ArrayClass = ARRAY_CLASSES[this.dtype];
    if (!ArrayClass) return tidy(() => this.to('float32').data());
    notify((recorder) => recorder.read(this));
    const array = new ArrayClass(this.numel());
    native().copyBytes(this.handle, bytesOf(array));
    return array;
  }

  /** The only element, as a number. */
  item(): number { return Number(invoke('item', [this])); }

  /** The elements as nested arrays of numbers, or of booleans. */
  tolist(): Nested<number | boolean> {
    const convert = this.dtype === 'bool' ? Boolean : Number;
    return nest(Array.from<number | bigint, number | boolean>(this.data(), convert), this.shape);
  }

  /** @internal Counts the writes to its storage. */
  version(): number { return recording(undefined, () => Number(invoke('_version', [this]))); }

  /** True when shape and elements are the same. */
  equal(other: Tensor): boolean { return invoke('equal', [this, other]) === true; }

  allclose(other: Tensor, options: { rtol?: number; atol?: number } = {}): boolean {
    checkOptions('allclose', options, ['rtol', 'atol']);
    return invoke('allclose', [this, other, options.rtol, options.atol]) === true;
  }

  get requiresGrad(): boolean { return native().requiresGrad(this.handle); }
  set requiresGrad(required: boolean) { native().setRequiresGrad(this.handle, required); }

  /** The accumulated gradient. It belongs to this tensor, never to a `tidy` scope. */
  get grad(): Tensor | null {
    const known = this.#grad?.isDisposed ? null : handleOf(this.#grad);
    const handle = native().grad(this.handle, known);
    if (handle === null) this.#grad = null;
    else if (handle !== known) this.#grad = new Tensor(handle).keep();
    return this.#grad;
  }

  set grad(gradient: Tensor | null) {
    native().setGrad(this.handle, handleOf(gradient));
    this.#grad = null;
  }

  /** @internal The gradient under a handle of the current scope, so that it pins no memory later. */
  scopedGrad(): Tensor | null {
    const handle = native().grad(this.handle, null);
    return handle === null ? null : new Tensor(handle);
  }

  /** Adds this tensor's gradient to the `grad` of all that it was computed from. */
  backward(options: { gradient?: Tensor; retainGraph?: boolean } = {}): void {
    checkOptions('backward', options, ['gradient', 'retainGraph']);
    native().backward(this.handle, handleOf(options.gradient), options.retainGraph ?? false);
  }

  /** The same storage, outside autograd's graph. */
  detach(): Tensor { return call('detach', this); }
  clone(): Tensor { return call('clone', this); }
  contiguous(): Tensor { return call('contiguous', this); }

  /** Converts to a dtype or device; copies only if it must. */
  to(target: DType | Device | ToOptions): Tensor {
    const { dtype, device, memoryFormat } = toOptions(target);
    return callNamed('to.dtype_layout', {
      self: this,
      dtype: optionalDtypeCode(dtype),
      device: checkDevice(device),
      memory_format: MEMORY_FORMATS.get(memoryFormat),
    });
  }

  /** One size may be -1. */
  reshape(...shape: number[] | [Shape]): Tensor { return call('reshape', this, shapeFrom(shape)); }
  /** `reshape` that never copies, and fails where it would have to. */
  view(...shape: number[] | [Shape]): Tensor { return call('view', this, shapeFrom(shape)); }
  /** Broadcasts without copying; -1 keeps a size. */
  expand(...shape: number[] | [Shape]): Tensor { return call('expand', this, shapeFrom(shape)); }
  repeat(...counts: number[] | [Shape]): Tensor { return call('repeat', this, shapeFrom(counts)); }
  permute(...dims: number[] | [Shape]): Tensor { return call('permute', this, shapeFrom(dims)); }
  transpose(dim0: number, dim1: number): Tensor { return call('transpose.int', this, dim0, dim1); }
  t(): Tensor { return call('t', this); }
  flatten(startDim: number = 0, endDim: number = -1): Tensor { return call('flatten.using_ints', this, startDim, endDim); }
  squeeze(dim?: number): Tensor { return dim === undefined ? call('squeeze', this) : call('squeeze.dim', this, dim); }
  unsqueeze(dim: number): Tensor { return call('unsqueeze', this, dim); }
  flip(dims: Dims): Tensor { return call('flip', this, dims); }
  tril(diagonal: number = 0): Tensor { return call('tril', this, diagonal); }
  triu(diagonal: number = 0): Tensor { return call('triu', this, diagonal); }
  repeatInterleave(repeats: number, dim?: number): Tensor { return call('repeat_interleave.self_int', this, repeats, dim); }

  /** Python's `t[start:end:step]` along `dim`, as a view. */
  slice(dim: number, start?: number, end?: number, step?: number): Tensor { return call('slice.Tensor', this, dim, start, end, step); }
  narrow(dim: number, start: number, length: number): Tensor { return call('narrow', this, dim, start, length); }
  /** Python's `t[index]` along `dim`, which it removes. */
  select(dim: number, index: number): Tensor { return call('select.int', this, dim, index); }
  indexSelect(dim: number, index: Tensor): Tensor { return call('index_select', this, dim, index); }
  gather(dim: number, index: Tensor): Tensor { return call('gather', this, dim, index); }
  maskedSelect(mask: Tensor): Tensor { return call('masked_select', this, mask); }
  maskedFill(mask: Tensor, value: number): Tensor { return call('masked_fill.Scalar', this, mask, value); }
  nonzero(): Tensor { return call('nonzero', this); }
  chunk(chunks: number, dim: number = 0): Tensor[] { return callForMany('chunk', this, chunks, dim); }
  unbind(dim: number = 0): Tensor[] { return callForMany('unbind.int', this, dim); }

  /** Into pieces of one size, or of the listed sizes. */
  split(sizes: Dims, dim: number = 0): Tensor[] {
    return callForMany(Array.isArray(sizes) ? 'split_with_sizes' : 'split.Tensor', this, sizes, dim);
  }

  scatter(dim: number, index: Tensor, source: Operand): Tensor {
    return call(typeof source === 'object' ? 'scatter.src' : 'scatter.value', this, dim, index, source);
  }

  copy_(source: Tensor): Tensor { return call('copy_', this, source); }
  fill_(value: number | boolean): Tensor { return call('fill_.Scalar', this, value); }
  zero_(): Tensor { return call('zero_', this); }
  maskedFill_(mask: Tensor, value: number): Tensor { return call('masked_fill_.Scalar', this, mask, value); }
  uniform_(from: number = 0, to: number = 1): Tensor { return call('uniform_', this, from, to); }
  normal_(mean: number = 0, std: number = 1): Tensor { return call('normal_', this, mean, std); }
  bernoulli_(p: number = 0.5): Tensor { return call('bernoulli_.float', this, p); }
}

wrapResultsIn(Tensor);

/** The elements, flat, as plain numbers. */
export function numbersOf(tensor: Tensor): number[] {
  return Array.from<number | bigint, number>(tensor.data(), Number);
}

/** True for a Tensor. */
export function isTensor(value: unknown): value is Tensor {
  return value instanceof Tensor;
}

/** What a module gave or got, where only a tensor will do. */
export function asTensor(value: unknown): Tensor {
  if (value instanceof Tensor) return value;
  throw new TypeError(`Expected a Tensor, but got ${describeValue(value)}.`);
}

/** A matrix as rows of plain numbers. */
export function rowsOf(matrix: Tensor): number[][] {
  const flat = numbersOf(matrix);
  const width = matrix.size(1);
  return Array.from({ length: matrix.size(0) }, (_, row) => flat.slice(row * width, (row + 1) * width));
}
