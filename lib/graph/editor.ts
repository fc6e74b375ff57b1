import { checkOptions, present } from '../common/objects.js';
import { resolveOperator } from '../tensor/dispatch.js';
import type { Tensor } from '../tensor/tensor.js';
import {
  type Argument,
  type Graph,
  kindOf,
  type Node,
  outputsOf,
  Value,
  valuesIn,
  Varying,
  withoutDeadNodes,
} from './graph.js';

/** An argument by its name in the operator's schema. */
export function argumentOf<Type extends Argument>(node: Node, name: string): Type {
  return node.args[node.operator.parameters.findIndex((parameter) => parameter.name === name)] as Type;
}

/** A node's first argument, which must be a tensor. */
export const inputOf = (node: Node): Value => node.args[0] as Value;

/** A graph's value for this tensor, which it keeps alive. */
export function constantValue(tensor: Tensor): Value {
  return Object.assign(new Value(tensor.dtype, [tensor.shape]), { constant: tensor.keep() });
}

/** True unless the argument holds a number that depends on the input's size. */
export function isFixed(arg: Argument): boolean {
  return Array.isArray(arg) ? arg.every(isFixed) : !(arg instanceof Varying);
}

/** True if two values had equal shapes in every run. */
export function haveOneShape(a: Value, b: Value): boolean {
  return a.shapes.every((shape, run) => String(shape) === String(b.shapes[run] ?? b.shapes[0]));
}

/** A call of an operator, with arguments under their names in its schema. Optional ones may be left out. */
export function createNode(
  name: string,
  given: Record<string, Argument>,
  output: Value,
  scope: string,
): Node {
  const operator = resolveOperator(name);
  checkOptions(
    name,
    given,
    operator.parameters.map((parameter) => parameter.name),
  );
  const args = operator.parameters.map(
    ({ name: key, fallback }) => given[key] ?? (fallback as Argument) ?? null,
  );
  return { operator, kind: kindOf(operator), args, outputs: [output], scope };
}

/** Finds what makes and what reads each value of a graph, while nodes are replaced. */
export class GraphEditor {
  private readonly producers = new Map<Value, Node>();
  private readonly readers = new Map<Value, Node[]>();
  private readonly results: ReadonlySet<Value>;
  private readonly places = new Map<Node, number>();

  constructor(private readonly graph: Graph) {
    this.results = new Set(outputsOf(graph).map(([, value]) => value));
    graph.nodes.forEach((node, place) => this.add(node, place));
  }

  private add(node: Node, place: number): void {
    this.places.set(node, place);
    for (const output of node.outputs) this.producers.set(output, node);
    for (const value of valuesIn(node.args)) this.readers.set(value, [...this.readersOf(value), node]);
  }

  private remove(node: Node): void {
    this.places.delete(node);
    for (const value of valuesIn(node.args)) {
      this.readers.set(
        value,
        this.readersOf(value).filter((reader) => reader !== node),
      );
    }
  }

  get nodes(): Node[] {
    return [...this.places].sort((a, b) => a[1] - b[1]).map(([node]) => node);
  }

  producerOf(value: Value): Node | undefined {
    return this.producers.get(value);
  }

  readersOf(value: Value): Node[] {
    return this.readers.get(value) ?? [];
  }

  isResult(value: Value): boolean {
    return this.results.has(value);
  }

  /** The node that reads `value`, if nothing else needs it. */
  soleReaderOf(value: Value): Node | undefined {
    const readers = this.readersOf(value);
    return readers.length === 1 && !this.isResult(value) ? readers[0] : undefined;
  }

  /** Puts `node` where the last of `old` was. */
  replace(old: readonly Node[], node: Node): void {
    const place = Math.max(...old.map((other) => present(this.places.get(other))));
    for (const other of old) this.remove(other);
    this.add(node, place);
  }

  finish(): Graph {
    return withoutDeadNodes({ ...this.graph, nodes: this.nodes });
  }
}

/** A convolution's groups; 1 for any other layer. */
export function groupsOf(node: Node): number {
  return argumentOf<number>(node, 'groups') ?? 1;
}

/** An argument's tensor, if it is given and does not depend on the inputs. */
export function constantOf(node: Node, name: string): Tensor | undefined {
  return argumentOf<Value | null>(node, name)?.constant;
}
