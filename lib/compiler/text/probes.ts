// Exporters spell one function in many ways, so a part of a graph is known by what it does to made-up states.
import { product } from '../../common/numbers.js';
import type { Value } from '../../graph/graph.js';
import { arange } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';

/** A part of a graph, from one matrix of states to another. Each has a row for each of `length` tokens, or one row. */
export type Part = (rows: Tensor, length: number) => Tensor;

/** What a state's matrix is. */
export interface Rows {
  isPerToken: boolean;
  width: number;
}

/** Of a value, in a graph whose runs had these lengths. */
export function rowsIn({ shapes }: Value, lengths: readonly number[]): Rows {
  const sizes = shapes.map(product);
  const isPerToken = sizes.some((size) => size !== sizes[0]);
  return { isPerToken, width: isPerToken ? sizes[0] / lengths[0] : sizes[0] };
}

/** Doubles of both signs, from hundredths to hundreds. They draw nothing from the seeded generator. */
export function madeUpRows(count: number, width: number): Tensor {
  const places = arange(1, count * width + 1, { dtype: 'float64' });
  const sizes = places.mul(0.71).sin().mul(4.6).exp();
  return places.square().mul(0.37).sin().mul(sizes).reshape(count, width);
}

/** Near enough for constants that a file has in float32, and too near to take one GELU for the other. */
export function areAlike(actual: Tensor, expected: Tensor): boolean {
  return (
    String(actual.shape) === String(expected.shape) &&
    actual.to('float64').allclose(expected.to('float64'), { rtol: 1e-5, atol: 2e-5 })
  );
}

/** Rows in which each feature is its own number, from 1. */
export function numberedRows(count: number, width: number): Tensor {
  return arange(1, width + 1, { dtype: 'float64' }).repeat(count, 1);
}

/** The features that a row of those numbers names, if it has nothing else. */
export function featuresNamedIn(row: Tensor, width: number): number[] | undefined {
  const numbers = Array.from(row.data() as Float64Array);
  const isNamed = (number: number): boolean =>
    Math.abs(number - Math.round(number)) < 0.01 && number > 0.5 && number < width + 0.5;
  return numbers.every(isNamed) ? numbers.map((number) => Math.round(number) - 1) : undefined;
}
