import { inspect, type InspectOptions } from 'node:util';
import { product } from '../common/numbers.js';
import type { Device } from './device.js';
import { bytesPerElement, type DType, dtypeOfCode } from './dtype.js';
import { type Handle, native } from './native.js';
import { freeWithOwner } from './sweeper.js';

/** A tensor was used after it was freed. */
export class DisposedTensorError extends Error {
  override name: string = 'DisposedTensorError';

  constructor() {
    super(
      'This tensor was freed, by dispose() or at the end of a tidy() or a training step. ' +
        'To use it later, return it from tidy() or call its keep().',
    );
  }
}

const DISPOSED = 0;
/** A call's arguments live on the stack, which bounds their number. */
const RELEASE_BATCH = 1024;

let currentScope: TensorBase[] | undefined;

/** A tensor's handle, description and lifetime. `Tensor` adds the operators. */
export abstract class TensorBase {
  #handle: Handle;
  #scope: TensorBase[] | undefined;
  #shape: readonly number[] | undefined;
  #memo: object | undefined;

  /** @internal Use `tensor()`, `zeros()` and the like. */
  constructor(handle: Handle) {
    if (typeof handle !== 'number') throw new TypeError('Make a tensor with tensor(data), not new Tensor().');
    this.#handle = handle;
    this.#enter(currentScope);
  }

  #enter(scope: TensorBase[] | undefined): void {
    this.#scope = scope;
    if (scope) scope.push(this);
    else freeWithOwner(this.handle, this);
  }

  /** @internal Runs `body`, then frees the tensors that it made, but for `survivors` of its result. */
  static scoped<Result>(body: () => Result, survivors: (result: Result) => Iterable<TensorBase>): Result {
    const outer = currentScope;
    const scope: TensorBase[] = [];
    currentScope = scope;
    try {
      const result = body();
      for (const tensor of survivors(result)) if (tensor.#scope === scope) tensor.#enter(outer);
      return result;
    } finally {
      currentScope = outer;
      TensorBase.#releaseAll(scope);
    }
  }

  static #releaseAll(scope: TensorBase[]): void {
    const handles: Handle[] = [];
    for (const tensor of scope) {
      if (tensor.#scope !== scope) continue;
      handles.push(tensor.#handle);
      tensor.#handle = DISPOSED;
      tensor.#scope = undefined;
      if (handles.length === RELEASE_BATCH) native().release(...handles.splice(0));
    }
    if (handles.length > 0) native().release(...handles);
  }

  /** @internal */
  get handle(): Handle {
    if (this.#handle === DISPOSED) throw new DisposedTensorError();
    return this.#handle;
  }

  /** @internal Makes this object stand for another tensor, as moving a module must. */
  become(other: TensorBase): void {
    native().replace(this.handle, other.handle);
    this.#shape = undefined;
    this.#memo = undefined;
  }

  /** @internal What was computed from this tensor. It goes when the object comes to stand for another. */
  get memo(): object | undefined {
    return this.#memo;
  }

  /** @internal */
  set memo(memo: object | undefined) {
    this.#memo = memo;
  }

  /** @internal True when the elements fill one stretch of memory, in any order. */
  isDense(): boolean {
    return native().isDense(this.handle);
  }

  /** @internal True when dtype, device, shape and strides are the same. */
  hasLayoutOf(other: TensorBase): boolean {
    return native().sameLayout(this.handle, other.handle);
  }

  get shape(): readonly number[] {
    const handle = this.handle;
    this.#shape ??= Object.freeze(native().shape(handle));
    return this.#shape;
  }

  get dtype(): DType {
    return dtypeOfCode(native().dtype(this.handle));
  }

  get device(): Device {
    return native().device(this.handle);
  }

  get ndim(): number {
    return this.shape.length;
  }

  get nbytes(): number {
    return this.numel() * bytesPerElement(this.dtype);
  }

  numel(): number {
    return product(this.shape);
  }

  /** The length of one dimension; negative ones count from the end. */
  size(dim: number): number {
    const length = Number.isInteger(dim) ? this.shape.at(dim) : undefined;
    if (length === undefined) {
      throw new RangeError(`Shape [${this.shape.join(', ')}] has no dimension ${dim}.`);
    }
    return length;
  }

  get isDisposed(): boolean {
    return this.#handle === DISPOSED;
  }

  /** Takes the tensor out of its `tidy` scope: it lives as long as something refers to it. */
  keep(): this {
    this.#enter(undefined);
    return this;
  }

  /** Frees the tensor now. A second call does nothing. */
  dispose(): void {
    if (this.isDisposed) return;
    native().release(this.#handle);
    this.#handle = DISPOSED;
    this.#scope = undefined;
  }

  [Symbol.dispose](): void {
    this.dispose();
  }

  /** @internal The elements' bytes in row-major order. */
  bytes(): Uint8Array {
    const bytes = new Uint8Array(this.nbytes);
    native().copyBytes(this.handle, bytes);
    return bytes;
  }

  abstract tolist(): unknown;

  toString(): string {
    if (this.isDisposed) return 'Tensor (disposed)';
    return `Tensor ${this.dtype} [${this.shape.join(', ')}]${this.device === 'cpu' ? '' : ` on ${this.device}`}`;
  }

  [inspect.custom](_depth: number, options: InspectOptions): string {
    if (this.isDisposed || this.device === 'meta' || this.numel() > 1000) return this.toString();
    const shorten = (value: unknown): unknown =>
      Array.isArray(value) ? value.map(shorten) : Number(Number(value).toPrecision(6));
    const values = this.dtype.includes('float') ? shorten(this.tolist()) : this.tolist();
    return `${this.toString()} ${inspect(values, { ...options, depth: null })}`;
  }
}
