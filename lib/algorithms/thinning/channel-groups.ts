// Follows channels through a captured graph, to find the layers that must lose them together.
import { product } from '../../common/numbers.js';
import { argumentOf, groupsOf, inputOf } from '../../graph/editor.js';
import {
  type Argument,
  describeScope,
  type Graph,
  type Node,
  outputsOf,
  type Value,
  valuesIn,
} from '../../graph/graph.js';
import { axisOf } from '../../graph/operators/lowering.js';
import { traitsOf } from '../../graph/operators/table.js';

/** Channel c of a group is `repeat` entries along `dim` of a tensor, from `offset + c * repeat`. */
export interface Member {
  name: string;
  /** A weight that makes the channels or reads them; or a tensor with one entry for each, such as a bias. */
  role: 'filter' | 'channel' | 'carried';
  dim: number;
  offset: number;
  repeat: number;
}

/** Channels that several tensors share, and so must lose together. */
export interface ChannelGroup {
  size: number;
  members: Member[];
  /** The model takes or returns these channels. */
  isInterface?: boolean;
  /** An operator that they cannot be followed through. */
  obstacle?: string;
}

interface Layout {
  axis: number;
  parts: { group: ChannelGroup; repeat: number }[];
}

/** The dimensions that a node's arguments name, counted from the front. */
function dimsIn(node: Node, args: Argument[]): number[] {
  return args.flat().map((dim) => axisOf(Number(dim), inputOf(node).rank));
}

function transposed(node: Node, { axis, parts }: Layout): Layout {
  const swapped = dimsIn(node, node.args.slice(1));
  return { axis: swapped.includes(axis) ? swapped[1 - swapped.indexOf(axis)] : axis, parts };
}

function reduced(node: Node, { axis, parts }: Layout): Layout | undefined {
  const dims = node.args[1] === null ? [axis] : dimsIn(node, [node.args[1]]);
  if (dims.includes(axis)) return undefined;
  const dropsDims = node.outputs[0].rank < inputOf(node).rank;
  return { axis: dropsDims ? axis - dims.filter((dim) => dim < axis).length : axis, parts };
}

/** The dimensions after the channels may join them. */
function reshaped(node: Node, { axis, parts }: Layout): Layout | undefined {
  const from = inputOf(node).shapes[0];
  const to = node.outputs[0].shapes[0];
  const before = product(from.slice(0, axis));
  const place = to.findIndex((size, dim) => product(to.slice(0, dim)) === before && size % from[axis] === 0);
  if (place < 0) return undefined;
  const joined = to[place] / from[axis];
  return { axis: place, parts: parts.map(({ group, repeat }) => ({ group, repeat: repeat * joined })) };
}

class ChannelTracer {
  private readonly inputs: ReadonlySet<Value>;
  private readonly groups = new Set<ChannelGroup>();
  private readonly mergedInto = new Map<ChannelGroup, ChannelGroup>();
  private readonly layouts = new Map<Value, Layout>();
  /** By tensor and dimension, so that a layer that runs twice couples what it meets. */
  private readonly claims = new Map<string, Layout>();

  constructor(private readonly graph: Graph) {
    this.inputs = new Set(graph.inputs);
  }

  private root(group: ChannelGroup): ChannelGroup {
    const parent = this.mergedInto.get(group);
    return parent ? this.root(parent) : group;
  }

  private fresh(value: Value, axis: number, marks: Partial<ChannelGroup> = {}): Layout {
    const group = { size: value.shapes[0][axis], members: [], ...marks };
    this.groups.add(group);
    return { axis, parts: [{ group, repeat: 1 }] };
  }

  private mark(layout: Layout | undefined, marks: Partial<ChannelGroup>): void {
    for (const { group } of layout?.parts ?? []) Object.assign(this.root(group), marks);
  }

  private obstruct(node: Node, layouts: (Layout | undefined)[]): void {
    for (const layout of layouts) {
      this.mark(layout, { obstacle: `${node.kind} in ${describeScope(node.scope)}` });
    }
  }

  /** A value's channels along `axis`; ones that must stay, if they are not known there. */
  private along(node: Node, value: Value, axis: number): Layout {
    const known = this.layouts.get(value);
    if (known?.axis === axis) return known;
    const unknown = this.fresh(value, axis, {
      isInterface: !known && !value.constant && this.inputs.has(value),
    });
    this.obstruct(node, [known, unknown]);
    return unknown;
  }

  private merge(node: Node, a: Layout, b: Layout): Layout {
    const pattern = ({ parts }: Layout): string =>
      parts.map(({ group, repeat }) => `${group.size}x${repeat}`).join();
    if (pattern(a) !== pattern(b)) {
      this.obstruct(node, [a, b]);
      return a;
    }
    a.parts.forEach(({ group }, index) => {
      const kept = this.root(group);
      const gone = this.root(b.parts[index].group);
      if (kept === gone) return;
      kept.members.push(...gone.members);
      kept.isInterface ||= gone.isInterface;
      kept.obstacle ??= gone.obstacle;
      this.mergedInto.set(gone, kept);
      this.groups.delete(gone);
    });
    return a;
  }

  private enrol(node: Node, layout: Layout, argument: string, role: Member['role'], dim: number = 0): void {
    const value = argumentOf<Value | null>(node, argument);

    if (!value) return;
    if (!value.name) return this.obstruct(node, [layout]);
    const earlier = this.claims.get(`${value.name} ${dim}`);
    if (earlier) {
      this.merge(node, earlier, layout);
      return;
    }
    this.claims.set(`${value.name} ${dim}`, layout);
    let offset = 0;
    for (const { group, repeat } of layout.parts) {
      this.root(group).members.push({ name: value.name, role, dim, offset, repeat });
      offset += group.size * repeat;
    }
  }

  /** A weight is `[out, in, ...]`, and a transposed convolution's `[in, out, ...]`. */
  private layer(node: Node, isTransposed: boolean): Layout | undefined {
    const input = inputOf(node);
    const weight = argumentOf<Value>(node, 'weight');
    const axis = input.rank - weight.rank + 1;
    const groups = groupsOf(node);
    const isDepthwise = groups > 1 && groups === weight.shapes[0][0] && weight.shapes[0][1] === 1;
    if (groups > 1 && !isDepthwise) return undefined;
    const read = this.along(node, input, axis);
    const made = isDepthwise ? read : this.fresh(node.outputs[0], axis);
    if (!isDepthwise) this.enrol(node, read, 'weight', 'channel', isTransposed ? 0 : 1);
    this.enrol(
      node,
      made,
      'weight',
      isDepthwise ? 'carried' : 'filter',
      isTransposed && !isDepthwise ? 1 : 0,
    );
    this.enrol(node, made, 'bias', 'carried');
    return made;
  }

  private elementwise(node: Node, layout: Layout, rank: number): Layout {
    const fromEnd = rank - layout.axis;
    const operands = valuesIn(node.args).filter((value) => (value.shapes[0].at(-fromEnd) ?? 1) > 1);
    const merged = operands.reduce(
      (all, value) => this.merge(node, all, this.along(node, value, value.rank - fromEnd)),
      layout,
    );
    return { ...merged, axis: node.outputs[0].rank - fromEnd };
  }

  private concatenation(node: Node, { axis }: Layout): Layout {
    const layouts = valuesIn(node.args).map((value) => this.along(node, value, axis));
    const isAcross = (argumentOf<number>(node, 'dim') + node.outputs[0].rank) % node.outputs[0].rank === axis;
    return isAcross
      ? { axis, parts: layouts.flatMap(({ parts }) => parts) }
      : layouts.reduce((a, b) => this.merge(node, a, b));
  }

  private batchNorm(node: Node, layout: Layout): Layout | undefined {
    if (layout.axis !== 1) return undefined;
    for (const argument of ['weight', 'bias', 'running_mean', 'running_var']) {
      this.enrol(node, layout, argument, 'carried');
    }
    return layout;
  }

  /** Where the node's output has its channels; `undefined` if they cannot be followed. */
  private follow(node: Node): Layout | undefined {
    const rule = traitsOf(node.kind).channels;
    if (rule === 'layer') return this.layer(node, argumentOf<boolean>(node, 'transposed') === true);
    if (rule === 'transposedLayer') return this.layer(node, true);
    const source = valuesIn(node.args)
      .filter((value) => this.layouts.has(value))
      .sort((a, b) => this.width(b) - this.width(a))
      .at(0);
    const layout = source && this.layouts.get(source);
    if (!rule || !source || !layout) return undefined;
    const ifBeforeLast = (dims: number): Layout | undefined =>
      layout.axis < source.rank - dims ? layout : undefined;
    switch (rule) {
      case 'elementwise':
        return this.elementwise(node, layout, source.rank);
      case 'spatial':
        return ifBeforeLast(2);
      case 'sequential':
        return ifBeforeLast(1);
      case 'padding':
        return ifBeforeLast(argumentOf<number[]>(node, 'pad').length / 2);
      case 'concatenation':
        return this.concatenation(node, layout);
      case 'batchNorm':
        return this.batchNorm(node, layout);
      case 'permutation':
        return { ...layout, axis: dimsIn(node, [node.args[1]]).indexOf(layout.axis) };
      case 'transposition':
        return transposed(node, layout);
      case 'reduction':
        return reduced(node, layout);
      case 'reshape':
        return reshaped(node, layout);
    }
  }

  private width(value: Value): number {
    return value.shapes[0][this.layouts.get(value)?.axis ?? 0];
  }

  trace(): ChannelGroup[] {
    const usedElsewhere = new Map<string | undefined, Node>();
    for (const node of this.graph.nodes) {
      const layout = this.follow(node);
      if (layout) {
        this.layouts.set(node.outputs[0], layout);
      } else {
        this.obstruct(
          node,
          valuesIn(node.args).map((value) => this.layouts.get(value)),
        );
      }
      if (!layout || traitsOf(node.kind).channels === 'elementwise') {
        for (const { name } of valuesIn(node.args)) usedElsewhere.set(name, node);
      }
    }
    for (const [, value] of outputsOf(this.graph)) this.mark(this.layouts.get(value), { isInterface: true });
    // Such as a head's weight that is also an embedding.
    for (const [claim, layout] of this.claims) {
      const node = usedElsewhere.get(claim.slice(0, -2));
      if (node) this.obstruct(node, [layout]);
    }
    return [...this.groups].filter(({ members }) => members.length > 0);
  }
}

/** The groups of a captured graph. */
export function findChannelGroups(graph: Graph): ChannelGroup[] {
  return new ChannelTracer(graph).trace();
}
