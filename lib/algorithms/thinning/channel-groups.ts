// Follows channels through a captured graph, to find the layers that must lose them together.
import { product } from '../../common/numbers.js';
import { argumentOf, inputOf } from '../../graph/editor.js';
import { describeScope, type Graph, type Node, outputsOf, type Value, valuesIn } from '../../graph/graph.js';

/** Channel c of a group is `repeat` entries along `dim` of a tensor, from `offset + c * repeat`. */
export interface Member {
  name: string;
  /** A weight that makes the channels or reads them; or a tensor with one entry for each, such as a bias. */
  role: 'filter' | 'channel' | 'carried';
  dim: number;
  offset: number;
  repeat: number;
}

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

const ELEMENTWISE =
  /^(relu6?|leaky_relu|hardtanh|hardswish|hardsigmoid|gelu|silu|sigmoid|tanh|dropout|random_drop|clone|contiguous|detach|alias|to|neg|abs|clamp|lt|masked_fill|add|sub|mul|div)$/;
const SPATIAL = /^((adaptive_)?(max|avg)_pool2d|upsample_\w+2d)$/;

class ChannelTracer {
  private readonly groups = new Set<ChannelGroup>();
  private readonly mergedInto = new Map<ChannelGroup, ChannelGroup>();
  private readonly layouts = new Map<Value, Layout>();
  /** By tensor and dimension, so that a layer that runs twice couples what it meets. */
  private readonly claims = new Map<string, Layout>();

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
    for (const layout of layouts)
      this.mark(layout, { obstacle: `${node.kind} in ${describeScope(node.scope)}` });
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
    if (pattern(a) !== pattern(b)) return (this.obstruct(node, [a, b]), a);
    a.parts.forEach(({ group }, index) => {
      const [kept, gone] = [this.root(group), this.root(b.parts[index].group)];
      if (kept === gone) return;
      kept.members.push(...gone.members);
      [kept.isInterface, kept.obstacle] = [
        kept.isInterface || gone.isInterface,
        kept.obstacle ?? gone.obstacle,
      ];
      this.mergedInto.set(gone, kept);
      this.groups.delete(gone);
    });
    return a;
  }

  private enrol(node: Node, layout: Layout, argument: string, role: Member['role']): void {
    const [value, dim] = [argumentOf<Value | null>(node, argument), role === 'channel' ? 1 : 0];
    if (!value) return;
    if (!value.name) return this.obstruct(node, [layout]);
    const earlier = this.claims.get(`${value.name} ${dim}`);
    if (earlier) return void this.merge(node, earlier, layout);
    this.claims.set(`${value.name} ${dim}`, layout);
    let offset = 0;
    for (const { group, repeat } of layout.parts) {
      this.root(group).members.push({ name: value.name, role, dim, offset, repeat });
      offset += group.size * repeat;
    }
  }

  private layer(node: Node): Layout | undefined {
    const [input, weight] = node.args as Value[];
    const axis = input.rank - weight.rank + 1;
    const groups = node.kind === 'linear' ? 1 : argumentOf<number>(node, 'groups');
    const isDepthwise = groups > 1 && groups === weight.shapes[0][0] && weight.shapes[0][1] === 1;
    if (groups > 1 && !isDepthwise) return undefined;
    const read = this.along(node, input, axis);
    const made = isDepthwise ? read : this.fresh(node.outputs[0], axis);
    if (!isDepthwise) this.enrol(node, read, 'weight', 'channel');
    this.enrol(node, made, 'weight', isDepthwise ? 'carried' : 'filter');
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
    const layouts = (node.args[0] as Value[]).map((value) => this.along(node, value, axis));
    const isAcross = (argumentOf<number>(node, 'dim') + node.outputs[0].rank) % node.outputs[0].rank === axis;
    return isAcross
      ? { axis, parts: layouts.flatMap(({ parts }) => parts) }
      : layouts.reduce((a, b) => this.merge(node, a, b));
  }

  /** Where a reshape or a reduction leaves the channels; the dimensions after them may join them. */
  private rearranged(node: Node, { axis, parts }: Layout): Layout | undefined {
    const [from, to] = [inputOf(node).shapes[0], node.outputs[0].shapes[0]];
    const dims = (given: unknown): number[] =>
      [given as number].flat().map((dim) => (dim + from.length) % from.length);
    if (node.kind === 'permute') return { axis: dims(node.args[1]).indexOf(axis), parts };
    if (node.kind === 'transpose') {
      const swapped = dims(node.args.slice(1));
      return { axis: swapped.includes(axis) ? swapped[1 - swapped.indexOf(axis)] : axis, parts };
    }
    if (/^(mean|sum|amax|select)$/.test(node.kind)) {
      const reduced = node.args[1] === null ? [axis] : dims(node.args[1]);
      return reduced.includes(axis)
        ? undefined
        : { axis: axis - (to.length < from.length ? reduced.filter((dim) => dim < axis).length : 0), parts };
    }
    if (!/^(flatten|reshape|view|squeeze|unsqueeze)$/.test(node.kind)) return undefined;
    const place = to.findIndex(
      (size, dim) => product(to.slice(0, dim)) === product(from.slice(0, axis)) && size % from[axis] === 0,
    );
    return place < 0
      ? undefined
      : {
          axis: place,
          parts: parts.map(({ group, repeat }) => ({ group, repeat: (repeat * to[place]) / from[axis] })),
        };
  }

  private follow(node: Node): Layout | undefined {
    if (/^(linear|conv[123]d)$/.test(node.kind)) return this.layer(node);
    const source = valuesIn(node.args)
      .filter((value) => this.layouts.has(value))
      .sort((a, b) => this.width(b) - this.width(a))
      .at(0);
    const layout = source && this.layouts.get(source);
    if (!source || !layout) return undefined;
    if (ELEMENTWISE.test(node.kind)) return this.elementwise(node, layout, source.rank);
    if (SPATIAL.test(node.kind)) return layout.axis < source.rank - 2 ? layout : undefined;
    if (node.kind === 'pad')
      return layout.axis < source.rank - (node.args[1] as number[]).length / 2 ? layout : undefined;
    if (node.kind === 'cat') return this.concatenation(node, layout);
    if (node.kind !== 'batch_norm') return this.rearranged(node, layout);
    if (layout.axis !== 1) return undefined;
    for (const argument of ['weight', 'bias', 'running_mean', 'running_var'])
      this.enrol(node, layout, argument, 'carried');
    return layout;
  }

  private width(value: Value): number {
    return value.shapes[0][this.layouts.get(value)?.axis ?? 0];
  }

  private readonly inputs: ReadonlySet<Value>;

  constructor(private readonly graph: Graph) {
    this.inputs = new Set(graph.inputs);
  }

  trace(): ChannelGroup[] {
    const usedElsewhere = new Map<string | undefined, Node>();
    for (const node of this.graph.nodes) {
      const layout = this.follow(node);
      if (layout) this.layouts.set(node.outputs[0], layout);
      else
        this.obstruct(
          node,
          valuesIn(node.args).map((value) => this.layouts.get(value)),
        );
      if (!layout || ELEMENTWISE.test(node.kind))
        for (const { name } of valuesIn(node.args)) usedElsewhere.set(name, node);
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

export function findChannelGroups(graph: Graph): ChannelGroup[] {
  return new ChannelTracer(graph).trace();
}
