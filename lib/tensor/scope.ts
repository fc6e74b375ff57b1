import { describeValue } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { TensorBase } from './base.js';
import { native } from './native.js';
import { sweepAll } from './sweeper.js';
import type { Tensor } from './tensor.js';

type Synchronous<Result> = Result extends PromiseLike<unknown> ? never : Result;

/** Every tensor in `value`, through arrays, maps, sets and objects' own properties. */
export function tensorsIn(value: unknown, found: Tensor[] = [], seen?: Set<object>): Tensor[] {
  // Tensor is the only class that completes TensorBase, and its file needs this one.
  if (value instanceof TensorBase) {
    found.push(value as Tensor);
  } else if (typeof value === 'object' && value !== null && !ArrayBuffer.isView(value) && !seen?.has(value)) {
    const visited = (seen ?? new Set()).add(value);
    const isCollection = !isPlainObject(value) && (value instanceof Map || value instanceof Set);
    for (const item of isCollection ? value.values() : Object.values(value)) tensorsIn(item, found, visited);
  }
  return found;
}

function runSynchronously<Result>(owner: string, fn: () => Result): Result {
  if (typeof fn !== 'function') {
    throw new TypeError(`${owner} takes a function, but got ${describeValue(fn)}.`);
  }
  // Async functions and generators have this tag, and must not even start.
  const result = Symbol.toStringTag in fn ? Promise.resolve() : fn();
  if (result instanceof Promise) {
    throw new TypeError(
      `${owner} cannot take an async function or a generator: it ends at the first pause. Await outside it.`,
    );
  }
  return result;
}

/**
 * Runs `fn` and frees the tensors that it made at once, even if it throws. Tensors in its result
 * pass to the enclosing scope. Optional: tensors made outside any scope are freed when unreachable.
 */
export function tidy<Result>(fn: () => Synchronous<Result>): Result {
  return TensorBase.scoped(() => runSynchronously('tidy()', fn), tensorsIn);
}

/** Runs `fn` without recording operations for autograd. */
export function noGrad<Result>(fn: () => Synchronous<Result>): Result {
  const before = native().setGradEnabled(false);
  try {
    return runSynchronously('noGrad()', fn);
  } finally {
    native().setGradEnabled(before);
  }
}

/** False inside `noGrad`. */
export function isGradEnabled(): boolean {
  const enabled = native().setGradEnabled(false);
  native().setGradEnabled(enabled);
  return enabled;
}

/** Runs `fn` with autograd on, even inside `noGrad`. */
export function withGrad<Result>(fn: () => Result): Result {
  const before = native().setGradEnabled(true);
  try {
    return fn();
  } finally {
    native().setGradEnabled(before);
  }
}

/** `tidy` and `noGrad` together, for work that is no part of a model's function. */
export function untracked<Result>(fn: () => Synchronous<Result>): Result {
  return TensorBase.scoped(() => noGrad(fn), tensorsIn);
}

/** `untracked` for work that is done for its effect: no tensor that it makes outlives it. */
export function discarding(fn: () => unknown): void {
  TensorBase.scoped(
    () => noGrad(fn),
    () => [],
  );
}

/** `untracked` for a result whose type is not known to be synchronous, such as a model's output. */
export function untrackedResult<Result>(fn: () => Result): Result {
  return untracked(() => ({ result: fn() })).result;
}

/** This thread's reachable tensors, and the bytes of their storage. Collects garbage first. */
export function memory(): { tensors: number; bytes: number } {
  sweepAll();
  return native().memory();
}
