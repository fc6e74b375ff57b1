// An encoder's graph for one text with no padding, any part of which can be run again by itself.
import { range } from '../../common/numbers.js';
import { getOrAdd, present, uniqueBy } from '../../common/objects.js';
import { argumentOf, GraphEditor } from '../../graph/editor.js';
import { type Argument, type Graph, type Node, Value, valuesIn, Varying } from '../../graph/graph.js';
import { traitsOf } from '../../graph/operators/table.js';
import { arange, ones, zeros } from '../../tensor/create.js';
import { invoke } from '../../tensor/dispatch.js';
import { isFloat } from '../../tensor/dtype.js';
import { tensorsIn } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { replayable } from '../program.js';
import { NoRuntimeStepError } from '../refusal.js';

/** Tensors that stand in for some of the graph's values. */
export type Given = ReadonlyMap<Value, Tensor>;

/** No padding has so high an id. */
const PLAIN_ID = 2 ** 20;

/** The table that a node takes rows of, and their numbers. */
export function lookupIn(node: Node | undefined): { table: Value; index: Value } | undefined {
  if (!node) return undefined;
  const takesRows =
    node.kind === 'embedding' ||
    node.kind === 'index' ||
    (node.kind === 'index_select' && argumentOf(node, 'dim') === 0);
  const [table, index, ...others] = valuesIn(node.args);
  const isLookup = takesRows && others.length === 0 && table.rank === 2 && isFloat(table.dtype);
  return isLookup ? { table, index } : undefined;
}

/** The parabola through the first three points, at `x`. */
function extrapolated(xs: readonly number[], ys: readonly number[], x: number): number {
  const term = (at: number): number =>
    range(3).reduce((y, other) => (other === at ? y : (y * (x - xs[other])) / (xs[at] - xs[other])), ys[at]);
  return Math.round(term(0) + term(1) + term(2));
}

/**
 * A value is a state if it depends on which words the text has. Any other, such as a mask or a table of angles, follows
 * from the text's length. The graph's inputs are the ids, the mask and the token types.
 */
export class Trace {
  readonly editor: GraphEditor;
  /** The tokens of each run. */
  readonly lengths: number[];
  /** What finds the rows of each lookup that makes states. */
  readonly indexes = new Map<Node, 'input_ids' | 'token_type_ids'>();
  private readonly states = new Set<Value>();

  constructor(private readonly graph: Graph) {
    this.editor = new GraphEditor(graph);
    this.lengths = graph.inputs[0].shapes.map(([, tokens]) => tokens);
    for (const node of graph.nodes) {
      const readsStates = this.statesReadBy(node).length > 0;
      const index = readsStates ? undefined : this.indexOf(node);
      if (index) this.indexes.set(node, index);
      if (readsStates || index) for (const output of node.outputs) this.states.add(output);
    }
  }

  private indexOf(node: Node): 'input_ids' | 'token_type_ids' | undefined {
    const lookup = lookupIn(node);
    if (!lookup) return undefined;
    const [length] = this.lengths;
    const [ids, , types] = this.graph.inputs;
    const marks = (first: number): Tensor => arange(first, first + length).unsqueeze(0);
    if (!this.readsAny(lookup.index, [ids, types])) return undefined;
    const given = new Map([
      [ids, marks(PLAIN_ID)],
      [types, marks(2 * PLAIN_ID)],
    ]);
    const first = this.run(lookup.index, length, given).flatten().select(0, 0).item();
    if (first === PLAIN_ID) return 'input_ids';
    return first === 2 * PLAIN_ID ? 'token_type_ids' : undefined;
  }

  private readsAny(value: Value, wanted: Value[]): boolean {
    const read = this.nodesBefore(value).flatMap(({ args }) => valuesIn(args));
    return [value, ...read].some((own) => wanted.includes(own));
  }

  isState(value: Value): boolean {
    return this.states.has(value);
  }

  statesReadBy(node: Node): Value[] {
    return uniqueBy(valuesIn(node.args), (value) => value).filter((value) => this.states.has(value));
  }

  /** The nodes that make a value, back to those where it `stops`. */
  nodesBefore(value: Value, stops: (value: Value) => boolean = () => false): Node[] {
    const found = new Set<Node>();
    const waiting = [value];
    for (const own of waiting) {
      const node = stops(own) ? undefined : this.editor.producerOf(own);
      if (!node || found.has(node)) continue;
      found.add(node);
      waiting.push(...valuesIn(node.args));
    }
    return [...found];
  }

  private numberAt(length: number, { samples }: Varying): number {
    const { lengths } = this;
    if (lengths.includes(length)) return samples[lengths.indexOf(length)];
    if (samples.every((sample, run) => sample === extrapolated(lengths, samples, lengths[run]))) {
      return extrapolated(lengths, samples, length);
    }
    throw new NoRuntimeStepError("its attention depends on a text's length in a way that cannot be followed");
  }

  shapeOf(value: Value, length: number): number[] {
    return value.dims.map((size) => (size instanceof Varying ? this.numberAt(length, size) : size));
  }

  /** The ids as given, and all else as in `run`. */
  runWithIds(value: Value, ids: Tensor): Tensor {
    return this.run(value, ids.size(1), new Map([[this.graph.inputs[0], ids]]));
  }

  /** A value for a text of this length. States keep the precision that they are given in. */
  run(wanted: Value, length: number = this.lengths[0], given: Given = new Map()): Tensor {
    const known = new Map(given);
    const inputOf = (value: Value): Tensor => {
      const position = this.graph.inputs.indexOf(value);
      if (position === 0) return arange(PLAIN_ID, PLAIN_ID + length).unsqueeze(0);
      return (position === 1 ? ones : zeros)([1, length], { dtype: 'int64' });
    };
    const concrete = (arg: Argument): unknown => {
      if (Array.isArray(arg)) return arg.map(concrete);
      if (arg instanceof Varying) return this.numberAt(length, arg);
      return arg instanceof Value ? tensorOf(arg) : arg;
    };
    const compute = (value: Value): Tensor => {
      const node = this.editor.producerOf(value);
      if (!node) return value.constant ?? inputOf(value);
      if (this.isState(value) && isFloat(value.dtype) && isCopy(node)) return tensorOf(node.args[0] as Value);
      for (const { operator, args, outputs } of replayable(node)) {
        const results = tensorsIn(invoke(operator.name, args.map(concrete)));
        for (const [at, output] of outputs.entries()) known.set(output, results[at]);
      }
      return present(known.get(value));
    };
    const tensorOf = (value: Value): Tensor => getOrAdd(known, value, () => compute(value));
    return tensorOf(wanted);
  }
}

function isCopy(node: Node): boolean {
  return node.kind === 'type_as' || traitsOf(node.kind).runsAs === 'identity';
}
