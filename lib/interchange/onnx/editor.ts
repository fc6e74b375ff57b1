import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { call } from '../../tensor/dispatch.js';
import { numbersOf, type Tensor } from '../../tensor/tensor.js';
import {
  attributeOf,
  dtypeOfElementType,
  fromTensorProto,
  type GraphProto,
  type Model,
  type NodeProto,
  numberOf,
  type TensorProto,
  toTensorProto,
} from './proto.js';

/** A scale or zero point of a QuantizeLinear or DequantizeLinear node, shaped to broadcast against `like`. */
export function alongAxis(qparam: Tensor, node: NodeProto, like: Tensor): Tensor {
  const axis = (numberOf(node, 'axis', 1) + like.ndim) % like.ndim;
  return qparam.reshape(qparam.numel() === 1 ? [] : like.shape.map((size, dim) => (dim === axis ? size : 1)));
}

/** What exporters leave between a weight and its use. */
const EVALUATORS: Partial<Record<string, (node: NodeProto, ...inputs: Tensor[]) => Tensor>> = {
  Identity: (_, x) => x,
  Add: (_, a, b) => a.add(b),
  Sub: (_, a, b) => a.sub(b),
  Mul: (_, a, b) => a.mul(b),
  Div: (_, a, b) => call('div.Tensor_mode', a, b, a.dtype.includes('float') ? null : 'trunc'),
  Sqrt: (_, x) => x.sqrt(),
  Cast: (node, x) => x.to(dtypeOfElementType(numberOf(node, 'to', 0))),
  Reshape: (_, x, shape) => x.reshape(numbersOf(shape).map((size, axis) => size || x.shape[axis])),
  Transpose: (node, x) =>
    x.permute(attributeOf(node, 'perm')?.ints?.map(Number) ?? [...x.shape.keys()].reverse()),
  Clip: (_, x, low, high) => x.clamp(low?.item() ?? null, high?.item() ?? null),
  QuantizeLinear: (node, x, scale, zeroPoint) => {
    const levels = x
      .div(alongAxis(scale, node, x))
      .round()
      .add(zeroPoint ? alongAxis(zeroPoint, node, x) : 0);
    return zeroPoint?.dtype === 'int8'
      ? levels.clamp(-128, 127).to('int8')
      : levels.clamp(0, 255).to('uint8');
  },
  DequantizeLinear: (node, x, scale, zeroPoint) =>
    x
      .to('float32')
      .sub(zeroPoint ? alongAxis(zeroPoint, node, x) : 0)
      .mul(alongAxis(scale, node, x)),
};

/** The names that a node reads. */
export const inputsOf = (node: NodeProto): string[] => node.input ?? [];
/** The name of a node's first result. */
export const outputOf = (node: NodeProto): string => node.output?.[0] ?? '';

/** Names that a node reads, those in the bodies of its loops and branches too. */
function namesRead(node: NodeProto): string[] {
  const bodies = (node.attribute ?? []).flatMap(({ g, graphs }) => [...(g ? [g] : []), ...(graphs ?? [])]);
  return [
    ...inputsOf(node),
    ...bodies.flatMap((body) => [
      ...(body.node ?? []).flatMap(namesRead),
      ...(body.output ?? []).map(({ name }) => name ?? ''),
    ]),
  ];
}

/** Looks things up in an ONNX graph, and changes it in place. */
export class GraphEditor {
  readonly graph: GraphProto;
  private readonly initializers: Map<string, TensorProto>;
  private readonly producers = new Map<string, NodeProto>();
  private readonly readers = new Map<string, NodeProto[]>();

  constructor(model: Model) {
    if (!model?.graph) throw new InputError('Expected an ONNX model, from onnx.load(), or the path of one.');
    this.graph = model.graph;
    this.initializers = new Map(this.graph.initializer?.map((tensor) => [tensor.name ?? '', tensor]));
    for (const node of this.nodes) this.index(node);
  }

  private index(node: NodeProto): void {
    for (const name of node.output ?? []) this.producers.set(name, node);
    for (const name of new Set(namesRead(node))) this.readers.set(name, [...this.readersOf(name), node]);
  }

  get nodes(): NodeProto[] {
    this.graph.node ??= [];
    return this.graph.node;
  }

  isOutput(name: string): boolean {
    return this.graph.output?.some((output) => output.name === name) ?? false;
  }

  isInitializer(name: string): boolean {
    return this.initializers.has(name);
  }

  producerOf(name: string): NodeProto | undefined {
    return this.producers.get(name);
  }

  readersOf(name: string): NodeProto[] {
    return this.readers.get(name) ?? [];
  }

  /** The node that alone uses `name`. */
  onlyReaderOf(name: string): NodeProto | undefined {
    const readers = this.readersOf(name);
    return readers.length === 1 && !this.isOutput(name) ? readers[0] : undefined;
  }

  /** The value of `name`, if it does not depend on the inputs. */
  constant(name: string): Tensor | undefined {
    const node = this.producers.get(name);
    const stored =
      this.initializers.get(name) ??
      (node?.opType === 'Constant' ? attributeOf(node, 'value')?.t : undefined);
    if (stored) return fromTensorProto(stored);
    const evaluate = node && EVALUATORS[node.opType ?? ''];
    if (!evaluate) return undefined;
    const inputs: (Tensor | undefined)[] = [];
    for (const input of inputsOf(node)) {
      const value = input ? this.constant(input) : undefined;
      if (input && !value) return undefined;
      inputs.push(value);
    }
    return evaluate(node, ...(inputs as Tensor[]));
  }

  freshName(wanted: string): string {
    return this.initializers.has(wanted) || this.producers.has(wanted) || this.readers.has(wanted)
      ? this.freshName(`${wanted}_`)
      : wanted;
  }

  addConstant(wanted: string, value: Tensor): string {
    const tensor = toTensorProto(this.freshName(wanted), value);
    this.initializers.set(present(tensor.name), tensor);
    this.graph.initializer ??= [];
    this.graph.initializer.push(tensor);
    return present(tensor.name);
  }

  /** Puts nodes in the place of `old`. The last takes over its output. */
  replace(old: NodeProto, nodes: NodeProto[]): void {
    for (const name of namesRead(old)) {
      this.readers.set(
        name,
        this.readersOf(name).filter((node) => node !== old),
      );
    }
    this.nodes.splice(this.nodes.indexOf(old), 1, ...nodes);
    for (const node of nodes) this.index(node);
  }

  /** Drops what no output needs, and Identity nodes that only name an output. The editor is spent after it. */
  tidyUp(): void {
    for (const node of this.nodes.filter(({ opType }) => opType === 'Identity')) {
      const [source] = inputsOf(node);
      const producer = this.producers.get(source);
      if (!producer?.output || this.onlyReaderOf(source) !== node || !this.isOutput(outputOf(node))) continue;
      producer.output[producer.output.indexOf(source)] = outputOf(node);
      node.output = [];
    }
    const { graph } = this;
    const needed = new Set(graph.output?.map(({ name }) => name));
    const live: NodeProto[] = [];
    for (const node of this.nodes.toReversed()) {
      if (!node.output?.some((name) => needed.has(name))) continue;
      live.push(node);
      for (const name of namesRead(node)) needed.add(name);
    }
    graph.node = live.reverse();
    graph.input = graph.input?.filter(({ name }) => needed.has(name) || !this.isInitializer(name ?? ''));
    graph.initializer = graph.initializer?.filter(({ name }) => needed.has(name));
    graph.valueInfo = graph.valueInfo?.filter(({ name }) => needed.has(name));
  }
}
