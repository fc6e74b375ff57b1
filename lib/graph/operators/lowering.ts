import type { DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Value, Varying } from '../graph.js';

// What an operator's ONNX form is written with. lib/interchange/onnx supplies the Builder.

/** A length, which may depend on the input's size. */
export type Size = number | Varying;
/** A tensor or a scalar. */
export type Operand = Value | Size | boolean | bigint;
/** Whole numbers are ONNX ints; wrap a float as `{ float }`. */
export type Attribute =
  number | boolean | string | readonly number[] | { float: number } | { strings: string[] };
/** An ONNX node's attributes. Those that are `undefined` are left out. */
export type Attributes = Readonly<Record<string, Attribute | undefined>>;

/** A constant stored as integers. `axis` has one scale for each position, if there are several. */
export interface QuantizedConstant {
  name: string;
  codes: Tensor;
  scale: Tensor;
  zeroPoint: Tensor;
  axis?: number;
}

/** Adds nodes and constants to an ONNX graph, in which tensors are known by their names. */
export interface Builder {
  /** The name of the module whose operator is being lowered. */
  readonly scope: string;
  /** Not yet written, because their user decides the layout. */
  readonly quantizedConstants: Map<Value, QuantizedConstant>;
  /** The scale of each value that comes straight from a DequantizeLinear. */
  readonly scales: Map<Value, Tensor>;
  /** For such an activation, the DequantizeLinear's inputs. */
  readonly dequantizedFrom: Map<Value, string[]>;

  /** Stops the export, naming the operator and its module. */
  refuse(reason: string): never;
  /** Adds a node with one output. */
  op(opType: string, inputs: string[], attributes?: Attributes): string;
  ops(opType: string, inputs: string[], attributes: Attributes, outputCount: number): string[];
  /** The name of a value, or `''` for an absent optional input. */
  input(value: Value | null): string;
  /** A tensor or a number, as `dtype`. */
  operand(operand: Operand, dtype: DType): string;
  constant(source: Tensor, name?: string): string;
  /** A small constant, `int64` by default. */
  literal(values: number | boolean | bigint | readonly number[], dtype?: DType): string;
  cast(name: string, from: DType, to: DType): string;
  /** The initializers of a quantized constant: its codes, scale and zero point. */
  quantizedParts(quantized: QuantizedConstant): string[];
  dequantize(quantized: QuantizedConstant): string;
  /** A list of integers, some of which may depend on the input's size. */
  sizes(sizes: readonly Size[]): string;
  /** Numbers that become attributes, and so cannot vary. A single one stands for `count` equal ones. */
  fixed(sizes: Size | readonly Size[], count?: number): number[];
  /** Gives `name` the shape `like`; the axes that `source` shares with it need no arithmetic. */
  reshape(name: string, like: readonly Size[], source?: readonly Size[]): string;
}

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

/** A dimension's index from the front. */
export function axisOf(dim: number, rank: number): number {
  return dim < 0 ? dim + rank : dim;
}
