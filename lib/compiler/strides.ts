// Where a tensor's elements lie in a step's matrix, taken as `[item][row][feature]` with no gaps.
import { product, range } from '../common/numbers.js';
import type { Shape } from '../tensor/tensor.js';

/** Last dimension fastest. */
export function contiguousStrides(shape: Shape): number[] {
  return shape.map((_, axis) => product(shape.slice(axis + 1)));
}

/** Of `[items, features, ...positions]`. */
export function planeStrides(shape: Shape): number[] {
  const [items, features, ...positions] = shape;
  const [item, ...rest] = contiguousStrides([items, ...positions, features]);
  return [item, 1, ...rest.slice(0, -1)];
}

/** Of `[items, heads, tokens, width]`. */
export function headStrides([, heads, tokens, width]: Shape): number[] {
  return [tokens * heads * width, width, heads * width, 1];
}

/** The stride of a dimension of one element means nothing. */
export function areSameStrides(shape: Shape, a: readonly number[], b: readonly number[]): boolean {
  return shape.every((size, axis) => size === 1 || a[axis] === b[axis]);
}

/** The strides of the same elements, in the same order, under another shape; none if they would have to move. */
export function reshapedStrides(from: Shape, strides: readonly number[], to: Shape): number[] | undefined {
  const runs: { size: number; stride: number }[] = [];
  for (const axis of range(from.length).reverse()) {
    if (from[axis] === 1) continue;
    const inner = runs.at(-1);
    if (inner && strides[axis] === inner.size * inner.stride) inner.size *= from[axis];
    else runs.push({ size: from[axis], stride: strides[axis] });
  }
  const reshaped = to.map(() => 0);
  for (const axis of range(to.length).reverse()) {
    if (to[axis] === 1) continue;
    const [run] = runs;
    if (run.size % to[axis] !== 0) return undefined;
    reshaped[axis] = run.stride;
    run.stride *= to[axis];
    run.size /= to[axis];
    if (run.size === 1) runs.shift();
  }
  return reshaped;
}
