// What the operators that ONNX files call have in common. Each follows ONNX's specification, in libtorch's operators.
import { range } from '../../../../common/numbers.js';
import { call } from '../../../../tensor/dispatch.js';
import { numbersOf, type Tensor } from '../../../../tensor/tensor.js';
import type { ImportedNode } from '../node.js';

/** An optional input that is left out is `undefined`. */
export type Operator = (node: ImportedNode, ...inputs: Tensor[]) => Tensor | Tensor[];

/** By ONNX's names. */
export type Operators = Record<string, Operator>;

/** An input that may be left out. */
export type Optional = Tensor | undefined;

/** libtorch's operator of this name, on the node's inputs. */
export const direct =
  (name: string): Operator =>
  (_, ...inputs) =>
    call(name, ...inputs);

/** An input's values. A slice's open end is the largest int64, which becomes the largest safe number. */
export function integersIn(tensor: Tensor): number[] {
  return numbersOf(tensor).map((value) =>
    Math.max(-Number.MAX_SAFE_INTEGER, Math.min(Number.MAX_SAFE_INTEGER, value)),
  );
}

/** A list that older opsets have as an attribute, and newer ones as an input. */
export function listOf(node: ImportedNode, name: string, input: Optional): number[] | undefined {
  if (input) return integersIn(input);
  return node.has(name) ? node.numbers(name) : undefined;
}

/** The node's `axis`, counted from the front. */
export function axisIn(node: ImportedNode, { ndim }: Tensor, fallback: number): number {
  const axis = node.number('axis', fallback);
  return axis < 0 ? axis + ndim : axis;
}

/** A vector as it broadcasts along one axis of `like`. One value stays as it is. */
export function along(vector: Tensor, axis: number, like: Tensor): Tensor {
  return vector.reshape(vector.numel() === 1 ? [] : range(like.ndim).map((dim) => (dim === axis ? -1 : 1)));
}

/** The dimensions after the batch and the channels. */
export const sidesOf = ({ shape }: Tensor): number[] => shape.slice(2);

/** The operator with its first input in float32 at least, since its sums could overflow a narrower one. */
export function inWideFloats(operator: Operator): Operator {
  return (node, x, ...others) =>
    /^b?float16$/.test(x.dtype)
      ? (operator(node, x.to('float32'), ...others) as Tensor).to(x.dtype)
      : operator(node, x, ...others);
}
