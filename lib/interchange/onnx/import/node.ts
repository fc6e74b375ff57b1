// An ONNX graph as plain data that is easy to rewrite.
import { InputError } from '../../../common/errors.js';
import { getOrAdd } from '../../../common/objects.js';
import type { Tensor } from '../../../tensor/tensor.js';

/** An attribute's value. */
export type Setting = number | string | number[] | string[] | Tensor | ImportedGraph;

/** One operator, and its attributes by name. */
export class ImportedNode {
  /** The file's name for it, and that of the PyTorch module that it came from, if the file says. */
  name: string = '';
  scope: string | undefined;
  opset: number = Infinity;

  /** `op` starts with its domain, unless that is ONNX's own. An input or output that is `''` is left out. */
  constructor(
    readonly op: string,
    public inputs: string[],
    readonly outputs: string[],
    readonly settings: Readonly<Record<string, Setting | undefined>> = {},
  ) {}

  /** Another node, which takes over some of this one's work. */
  derive(
    op: string,
    inputs: string[],
    outputs: string[],
    settings: ImportedNode['settings'] = {},
  ): ImportedNode {
    return Object.assign(new ImportedNode(op, inputs, outputs, settings), {
      name: this.name,
      scope: this.scope,
    });
  }

  has(name: string): boolean {
    return this.settings[name] !== undefined;
  }

  /** An attribute, which must be there unless it has a default. */
  get<Type extends Setting>(name: string, fallback?: Type): Type {
    const value = (this.settings[name] as Type | undefined) ?? fallback;
    if (value === undefined) throw new InputError(`${this.op} lacks its attribute '${name}'.`);
    return value;
  }

  number(name: string, fallback?: number): number {
    return Number(this.get(name, fallback));
  }

  flag(name: string, fallback: boolean = false): boolean {
    return this.number(name, Number(fallback)) !== 0;
  }

  text(name: string, fallback?: string): string {
    return this.get(name, fallback);
  }

  numbers(name: string, fallback?: number[]): number[] {
    return this.get(name, fallback);
  }

  get bodies(): ImportedGraph[] {
    return Object.values(this.settings).filter((setting) => setting instanceof ImportedGraph);
  }

  /** Its inputs, and all that its branches and bodies read. */
  get reads(): string[] {
    return [...this.inputs, ...this.bodies.flatMap((body) => body.reads)];
  }
}

/** A file's graph, or a branch or a loop's body in it. */
export class ImportedGraph {
  constructor(
    readonly inputs: string[],
    public nodes: ImportedNode[],
    readonly outputs: string[],
  ) {}

  get reads(): string[] {
    return [...this.nodes.flatMap((node) => node.reads), ...this.outputs];
  }

  /** Its nodes, and those of the graphs inside it. */
  get allNodes(): ImportedNode[] {
    return this.nodes.flatMap((node) => [node, ...node.bodies.flatMap((body) => body.allNodes)]);
  }

  /** Itself, and the graphs inside it. */
  get allGraphs(): ImportedGraph[] {
    return [this, ...this.nodes.flatMap((node) => node.bodies.flatMap((body) => body.allGraphs))];
  }

  /** Drops the nodes that no output depends on. */
  dropUnused(): void {
    const needed = new Set(this.outputs);
    const used = this.nodes.toReversed().filter((node) => {
      const isUsed = node.outputs.some((name) => name !== '' && needed.has(name));
      if (isUsed) for (const name of node.reads) needed.add(name);
      return isUsed;
    });
    this.nodes = used.reverse();
  }
}

/** What makes and what reads each value of a graph. */
export class Links {
  private readonly producers = new Map<string, ImportedNode>();
  private readonly readers = new Map<string, ImportedNode[]>();

  constructor(private readonly graph: ImportedGraph) {
    for (const node of graph.nodes) {
      for (const name of node.outputs) this.producers.set(name, node);
      for (const name of new Set(node.reads)) getOrAdd(this.readers, name, () => []).push(node);
    }
  }

  /** The node that makes this value, if it is of one of these kinds. */
  madeBy(name: string | undefined, ...ops: string[]): ImportedNode | undefined {
    const node = name ? this.producers.get(name) : undefined;
    return node && ops.includes(node.op) ? node : undefined;
  }

  /** The one node that reads this one's result, if it is of this kind. */
  next(node: ImportedNode, op: string): ImportedNode | undefined {
    const [name] = node.outputs;
    const readers = this.readers.get(name) ?? [];
    return readers.length === 1 && readers[0].op === op && !this.graph.outputs.includes(name)
      ? readers[0]
      : undefined;
  }
}
