import { CaptureError, describeScope, type Node, Value, Varying } from '../../graph/graph.js';
import { SizeSolver } from '../../graph/sizes.js';
import { joinName } from '../../nn/names.js';
import { tensor } from '../../tensor/create.js';
import type { DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import {
  type Attributes,
  ELEMENT_TYPES,
  makeNode,
  type NodeProto,
  type TensorProto,
  toTensorProto,
} from './proto.js';

export type Size = number | Varying;
export type Operand = Value | Size | boolean | bigint;

/** A constant stored as integers. `axis` has one scale for each position, if there are several. */
export interface QuantizedConstant {
  name: string;
  codes: Tensor;
  scale: Tensor;
  zeroPoint: Tensor;
  axis?: number;
}

/** Collects the nodes and initializers of an ONNX graph. Tensors in it are known by their names. */
export class Builder {
  readonly nodes: NodeProto[] = [];
  readonly initializers: TensorProto[] = [];
  /** Not yet written, because their user decides the layout. */
  readonly quantizedConstants = new Map<Value, QuantizedConstant>();
  /** The scale of each value that comes straight from a DequantizeLinear. */
  readonly scales = new Map<Value, Tensor>();
  /** For such an activation, the DequantizeLinear's inputs. */
  readonly dequantizedFrom = new Map<Value, string[]>();
  /** The node being lowered. */
  current: Node | undefined;

  private readonly names = new Map<Value, string>();
  private readonly uses = new Map<string, number>();
  private readonly shared = new Map<string, string>();
  private readonly solver = new SizeSolver();

  unique(wanted: string): string {
    const count = this.uses.get(wanted) ?? 0;
    this.uses.set(wanted, count + 1);
    return count === 0 ? wanted : this.unique(`${wanted}_${count}`);
  }

  private once(key: string, make: () => string): string {
    if (!this.shared.has(key)) this.shared.set(key, make());
    return this.shared.get(key) as string;
  }

  refuse(reason: string): never {
    const { operator, scope = '' } = this.current ?? {};
    const name = operator?.name.replace(/\..*/, '');
    throw new CaptureError(
      `Cannot export ${name?.includes('::') ? name : `aten::${name}`}, called in ${describeScope(scope)}: ${reason}.`,
    );
  }

  bind(value: Value, name: string): void {
    this.names.set(value, name);
    this.solver.add(value);
  }

  /** Nodes are named `module/Operator`, so that reports can name the layer. */
  ops(opType: string, inputs: string[], attributes: Attributes, outputCount: number): string[] {
    const name = this.unique(`${this.current?.scope ?? ''}/${opType}`);
    const outputs = Array.from({ length: outputCount }, (_, index) => `${name}_output_${index}`);
    this.nodes.push(
      makeNode(opType, inputs.slice(0, inputs.findLastIndex(Boolean) + 1), outputs, attributes, name),
    );
    return outputs;
  }

  op(opType: string, inputs: string[], attributes: Attributes = {}): string {
    return this.ops(opType, inputs, attributes, 1)[0];
  }

  constant(source: Tensor, name: string = joinName(this.current?.scope ?? '', 'constant')): string {
    const proto = toTensorProto(this.unique(name), source);
    this.initializers.push(proto);
    return proto.name as string;
  }

  literal(values: number | boolean | bigint | readonly number[], dtype: DType = 'int64'): string {
    return this.once(`${dtype} ${typeof values} ${String(values)}`, () =>
      this.constant(tensor(values, { dtype }), 'constant'),
    );
  }

  cast(name: string, from: DType, to: DType): string {
    return from === to ? name : this.op('Cast', [name], { to: ELEMENT_TYPES[to] });
  }

  /** The initializers of a quantized constant: its codes, scale and zero point. */
  quantizedParts({ name, codes, scale, zeroPoint, axis }: QuantizedConstant): string[] {
    const shape = axis === undefined ? [] : [-1];
    return [
      this.constant(codes, name),
      this.constant(scale.reshape(shape), `${name}_scale`),
      this.constant(zeroPoint.reshape(shape), `${name}_zero_point`),
    ];
  }

  dequantize(quantized: QuantizedConstant): string {
    return this.op('DequantizeLinear', this.quantizedParts(quantized), { axis: quantized.axis });
  }

  /** The name of a value, or `''` for an absent optional input. */
  input(value: Value | null): string {
    if (!value) return '';
    if (!this.names.has(value)) {
      const quantized = this.quantizedConstants.get(value);
      this.names.set(
        value,
        quantized ? this.dequantize(quantized) : this.constant(value.constant as Tensor, value.name),
      );
    }
    return this.names.get(value) as string;
  }

  /** A tensor or a number, as `dtype`. */
  operand(operand: Operand, dtype: DType): string {
    if (operand instanceof Value) return this.cast(this.input(operand), operand.dtype, dtype);
    return operand instanceof Varying
      ? this.cast(this.op('Squeeze', [this.size(operand)]), 'int64', dtype)
      : this.literal(operand, dtype);
  }

  /** A list of one integer, computed from shapes. */
  private size(size: Varying): string {
    return this.once(`size ${String(size.samples)}`, () => {
      const { axes, factor, offset } = this.solver.solve(size, this.current as Node);
      const lengths = axes.map(({ value, axis }) =>
        this.op('Shape', [this.input(value)], { start: axis, end: axis + 1 }),
      );
      const scaled = [...lengths, ...(factor === 1 ? [] : [this.literal([factor])])].reduce((a, b) =>
        this.op('Mul', [a, b]),
      );
      return offset === 0 ? scaled : this.op('Add', [scaled, this.literal([offset])]);
    });
  }

  /** A list of integers, some of which may depend on the input's size. */
  sizes(sizes: readonly Size[]): string {
    if (sizes.every((size) => typeof size === 'number')) return this.literal(sizes);
    const parts = sizes.map((size) => (typeof size === 'number' ? this.literal([size]) : this.size(size)));
    return parts.length === 1 ? parts[0] : this.op('Concat', parts, { axis: 0 });
  }

  /** Numbers that become attributes, and so cannot vary. A single one stands for `count` equal ones. */
  fixed(sizes: Size | readonly Size[], count: number = 1): number[] {
    const list = [sizes].flat();
    if (!list.every((size) => typeof size === 'number'))
      return this.refuse('one of its settings depends on a dynamic axis');
    return list.length === 1 ? new Array<number>(count).fill(list[0]) : list;
  }

  /** Gives `name` the shape of `like`; the axes that `source` shares with it need no arithmetic. */
  reshape(name: string, like: readonly Size[], source: readonly Size[] = []): string {
    const isSame = (dim: Size, other: Size | undefined): boolean =>
      dim instanceof Varying && other instanceof Varying && String(dim.samples) === String(other.samples);
    const shape = like.map((dim, axis) => (isSame(dim, source[axis]) ? 0 : dim));
    const last = shape.findLastIndex((dim) => dim instanceof Varying);
    return this.op('Reshape', [name, this.sizes(last < 0 ? shape : shape.with(last, -1))]);
  }
}
