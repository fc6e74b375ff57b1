import type { Builder, Operand, Size } from '../../interchange/onnx/builder.js';
import type { Value } from '../graph.js';

/** A node's arguments under their names in libtorch's schemas. Each operator has a few of these. */
export interface Args {
  self: Value;
  input: Value;
  other: Operand;
  weight: Value;
  bias: Value | null;
  tensors: Value[];
  index: Value;
  dim: number;
  keepdim: boolean;
  stride: Size | Size[];
  padding: Size | Size[] | string;
  dilation: Size | Size[];
  kernel_size: Size | Size[];
  eps: number;
  /** All of them in the schema's order, for those whose names vary between overloads. */
  at<Type = Value>(index: number): Type;
  /** One that is not listed here; `undefined` if this overload lacks it. */
  get<Type = number>(name: string): Type;
}

/** Adds the ONNX nodes for one operator, and returns the names of its outputs. */
export type Lowering = (b: Builder, args: Args, out: Value, outputs: Value[]) => string | string[];

/** By the operator's kind. Several kinds may share an entry, apart by spaces. */
export type Lowerings = Record<string, Lowering>;

export function axisOf(dim: number, rank: number): number {
  return dim < 0 ? dim + rank : dim;
}
