// A captured graph: the operators that a model called, in order. The model is run at several input
// sizes, so each shape, and each number that depends on one, is known once for every run.
import { InputError } from '../common/errors.js';
import type { Operator } from '../tensor/dispatch.js';
import type { DType } from '../tensor/dtype.js';
import type { Shape, Tensor } from '../tensor/tensor.js';

/** A number that differed between the runs. */
export class Varying {
  constructor(readonly samples: readonly number[]) {}

  static of(samples: readonly number[]): number | Varying {
    return samples.every((sample) => Object.is(sample, samples[0])) ? samples[0] : new Varying(samples);
  }
}

/** A tensor in the graph: an input, a constant, or a node's output. */
export class Value {
  /** An input's, or a parameter's or buffer's. */
  name?: string;
  constant?: Tensor;

  constructor(
    readonly dtype: DType,
    /** One for each run. */
    readonly shapes: Shape[],
  ) {}

  get rank(): number {
    return this.shapes[0].length;
  }

  get dims(): (number | Varying)[] {
    return this.shapes[0].map((_, axis) => Varying.of(this.shapes.map((shape) => shape[axis])));
  }
}

/** What an operator was called with. */
export type Argument = Value | Varying | number | bigint | boolean | string | null | Argument[];

/** One call of an operator. */
export interface Node {
  operator: Operator;
  /** Without namespace, overload or the `_` of working in place. */
  kind: string;
  /** In the schema's order, with its defaults. */
  args: Argument[];
  outputs: Value[];
  /** The name of the module that called it. */
  scope: string;
}

/** An operator's name without namespace, overload or the `_` of working in place. */
export function kindOf({ name }: Pick<Operator, 'name'>): string {
  return name
    .replace(/^.*::|\..*$/g, '')
    .replace(/(?<!_)_$/, '')
    .replace(/^__i(and|or|xor)__$/, '__$1__');
}

/** What a model takes or returns, with a `Leaf` in the place of each tensor. */
export type Structure<Leaf> = Leaf | null | Structure<Leaf>[] | { [key: string]: Structure<Leaf> };

/** A model's function, as nodes in the order that they ran. */
export interface Graph {
  inputs: Value[];
  nodes: Node[];
  outputs: Structure<Value>;
}

/** A model does something that a graph cannot hold. */
export class CaptureError extends InputError {
  override name: string = 'CaptureError';
}

/** A node's place, for messages. */
export function describeScope(scope: string): string {
  return scope ? `the module '${scope}'` : "the model's own forward";
}

/** The tensors among some arguments, lists opened. */
export function valuesIn(args: readonly Argument[]): Value[] {
  return args.flatMap((arg) => {
    if (Array.isArray(arg)) return valuesIn(arg);
    return arg instanceof Value ? [arg] : [];
  });
}

/** Each leaf with the keys and indices that lead to it. */
export function leavesOf<Leaf extends object>(
  structure: unknown,
  isLeaf: (value: unknown) => value is Leaf,
  path: string[] = [],
): [path: string[], leaf: Leaf][] {
  if (isLeaf(structure)) return [[path, structure]];
  if (typeof structure !== 'object' || structure === null) return [];
  return Object.entries(structure).flatMap(([key, item]) => leavesOf(item, isLeaf, [...path, key]));
}

/** The graph's results, each with its place in what the model returns. */
export function outputsOf(graph: Graph): [path: string[], value: Value][] {
  return leavesOf(graph.outputs, (value) => value instanceof Value);
}

/** Drops the nodes that no output depends on. */
export function withoutDeadNodes(graph: Graph): Graph {
  const needed = new Set(outputsOf(graph).map(([, value]) => value));
  const nodes = graph.nodes.toReversed().filter((node) => {
    const isLive = node.outputs.some((output) => needed.has(output));
    if (isLive) for (const value of valuesIn(node.args)) needed.add(value);
    return isLive;
  });
  return { ...graph, nodes: nodes.reverse() };
}
