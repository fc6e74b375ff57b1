import { present } from '../../common/objects.js';
import { CaptureError, describeScope, type Node, Value, Varying } from '../../graph/graph.js';
import type {
  Attributes,
  Builder,
  Operand,
  QuantizedConstant,
  Size,
} from '../../graph/operators/lowering.js';
import { SizeSolver } from '../../graph/sizes.js';
import { joinName } from '../../nn/names.js';
import { tensor } from '../../tensor/create.js';
import type { DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';
import { ELEMENT_TYPES, makeNode, type NodeProto, type TensorProto, toTensorProto } from './proto.js';

/** Collects the nodes and initializers of an ONNX graph. */
export class GraphBuilder implements Builder {
  readonly nodes: NodeProto[] = [];
  readonly initializers: TensorProto[] = [];
  readonly quantizedConstants = new Map<Value, QuantizedConstant>();
  readonly scales = new Map<Value, Tensor>();
  readonly dequantizedFrom = new Map<Value, string[]>();
  /** The node being lowered. */
  current: Node | undefined;

  private readonly names = new Map<Value, string>();
  private readonly uses = new Map<string, number>();
  private readonly shared = new Map<string, string>();
  private readonly solver = new SizeSolver();

  get scope(): string {
    return this.current?.scope ?? '';
  }

  unique(wanted: string): string {
    const count = this.uses.get(wanted) ?? 0;
    this.uses.set(wanted, count + 1);
    return count === 0 ? wanted : this.unique(`${wanted}_${count}`);
  }

  private once(key: string, make: () => string): string {
    const name = this.shared.get(key) ?? make();
    this.shared.set(key, name);
    return name;
  }

  refuse(reason: string): never {
    const name = this.current?.operator.name.replace(/\..*/, '');
    throw new CaptureError(
      `Cannot export ${name?.includes('::') ? name : `aten::${name}`}, called in ${describeScope(this.scope)}: ${reason}.`,
    );
  }

  bind(value: Value, name: string): void {
    this.names.set(value, name);
    this.solver.add(value);
  }

  /** Nodes are named `module/Operator`, so that reports can name the layer. */
  ops(opType: string, inputs: string[], attributes: Attributes, outputCount: number): string[] {
    const name = this.unique(`${this.scope}/${opType}`);
    const outputs = Array.from({ length: outputCount }, (_, index) => `${name}_output_${index}`);
    this.nodes.push(
      makeNode(opType, inputs.slice(0, inputs.findLastIndex(Boolean) + 1), outputs, attributes, name),
    );
    return outputs;
  }

  op(opType: string, inputs: string[], attributes: Attributes = {}): string {
    return this.ops(opType, inputs, attributes, 1)[0];
  }

  constant(source: Tensor, name: string = joinName(this.scope, 'constant')): string {
    const unique = this.unique(name);
    this.initializers.push(toTensorProto(unique, source));
    return unique;
  }

  literal(values: number | boolean | bigint | readonly number[], dtype: DType = 'int64'): string {
    return this.once(`${dtype} ${typeof values} ${String(values)}`, () =>
      this.constant(tensor(values, { dtype }), 'constant'),
    );
  }

  cast(name: string, from: DType, to: DType): string {
    return from === to ? name : this.op('Cast', [name], { to: ELEMENT_TYPES[to] });
  }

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

  input(value: Value | null): string {
    if (!value) return '';
    const name = this.names.get(value) ?? this.writeConstant(value);
    this.names.set(value, name);
    return name;
  }

  private writeConstant(value: Value): string {
    const quantized = this.quantizedConstants.get(value);
    return quantized ? this.dequantize(quantized) : this.constant(present(value.constant), value.name);
  }

  operand(operand: Operand, dtype: DType): string {
    if (operand instanceof Value) return this.cast(this.input(operand), operand.dtype, dtype);
    return operand instanceof Varying
      ? this.cast(this.op('Squeeze', [this.size(operand)]), 'int64', dtype)
      : this.literal(operand, dtype);
  }

  /** A list of one integer, computed from shapes. */
  private size(size: Varying): string {
    return this.once(`size ${String(size.samples)}`, () => {
      const { axes, factor, offset, most } = this.solver.solve(size, present(this.current));
      const lengths = axes.map(({ value, axis }) =>
        this.op('Shape', [this.input(value)], { start: axis, end: axis + 1 }),
      );
      const scaled = [...lengths, ...(factor === 1 ? [] : [this.literal([factor])])].reduce((a, b) =>
        this.op('Mul', [a, b]),
      );
      if (most !== undefined) return this.op('Min', [scaled, this.literal([most])]);
      return offset === 0 ? scaled : this.op('Add', [scaled, this.literal([offset])]);
    });
  }

  sizes(sizes: readonly Size[]): string {
    if (sizes.every((size) => typeof size === 'number')) return this.literal(sizes);
    const parts = sizes.map((size) => (typeof size === 'number' ? this.literal([size]) : this.size(size)));
    return parts.length === 1 ? parts[0] : this.op('Concat', parts, { axis: 0 });
  }

  fixed(sizes: Size | readonly Size[], count: number = 1): number[] {
    const list = [sizes].flat();
    if (!list.every((size) => typeof size === 'number')) {
      return this.refuse('one of its settings depends on a dynamic axis');
    }
    return list.length === 1 ? new Array<number>(count).fill(list[0]) : list;
  }

  reshape(name: string, like: readonly Size[], source: readonly Size[] = []): string {
    const isSame = (dim: Size, other: Size | undefined): boolean =>
      dim instanceof Varying && other instanceof Varying && String(dim.samples) === String(other.samples);
    const shape = like.map((dim, axis) => (isSame(dim, source[axis]) ? 0 : dim));
    const last = shape.findLastIndex((dim) => dim instanceof Varying);
    return this.op('Reshape', [name, this.sizes(last < 0 ? shape : shape.with(last, -1))]);
  }
}
