// From a traced encoder's values to the drafts of steps that make them.
import { InputError, isTensorError } from '../../common/errors.js';
import { product } from '../../common/numbers.js';
import { getOrAdd, present, toList } from '../../common/objects.js';
import { argumentOf, inputOf } from '../../graph/editor.js';
import { describeScope, type Node, Value, valuesIn } from '../../graph/graph.js';
import { traitsOf } from '../../graph/operators/table.js';
import { ones, tensor } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { NoRuntimeStepError } from '../refusal.js';
import type { Draft } from './draft.js';
import { partOf, recognized } from './functions.js';
import { headsIn } from './heads.js';
import { positionsIn } from './positions.js';
import { type Part, type Rows, rowsIn } from './probes.js';
import { type Attention, attentionAt, scoringOf } from './scores.js';
import { lookupIn, type Trace } from './trace.js';

const FLOAT_EPSILON = 2 ** -23;

/** A part that cannot run on made-up states is nothing that the runtime knows. */
function unlessItFails<Found>(find: () => Found | undefined): Found | undefined {
  try {
    return find();
  } catch (error) {
    if (isTensorError(error) && !(error instanceof InputError)) return undefined;
    throw error;
  }
}

/** A layer is a lookup, a Linear, a norm or attention. What lies between layers is known by what it does. */
export class Drafter {
  /** Set where only real tokens are numbered, from just after this padding id. */
  positionsAfter: number | undefined;
  private readonly outcomes = new Map<Value, Draft | NoRuntimeStepError>();
  private readonly attentions = new Map<Node, Attention | undefined>();
  private readonly sources = new Map<Value, Value[]>();
  private readonly angles = new Map<string, Draft>();
  private readonly places: Map<Node, number>;
  /** The two longest runs'. */
  private readonly lengths: number[];

  constructor(
    private readonly trace: Trace,
    private readonly maxTokens: number,
  ) {
    this.places = new Map(trace.editor.nodes.map((node, place) => [node, place]));
    this.lengths = trace.lengths.toSorted((a, b) => b - a).slice(0, 2);
  }

  private makerOf(value: Value): Node {
    return present(this.trace.editor.producerOf(value));
  }

  private rowsOf(value: Value): Rows {
    return rowsIn(value, this.trace.lengths);
  }

  private attentionAt(node: Node): Attention | undefined {
    return getOrAdd(this.attentions, node, () => attentionAt(this.trace, node));
  }

  private isLayer(node: Node): boolean {
    const hasWeights = ['linear', 'layerNorm', 'rmsNorm', 'convolution'].includes(
      traitsOf(node.kind).runsAs ?? '',
    );
    return hasWeights || this.trace.indexes.has(node) || this.attentionAt(node) !== undefined;
  }

  /** The states that a value follows from alone, with no layer between. The farthest comes first. */
  private soleSourcesOf(value: Value): Value[] {
    return getOrAdd(this.sources, value, () => {
      const node = this.makerOf(value);
      if (this.isLayer(node)) return [];
      const [first, ...others] = this.trace
        .statesReadBy(node)
        .map((read) => [...this.soleSourcesOf(read), read]);
      return first.filter((source) => others.every((own) => own.includes(source)));
    });
  }

  /** What makes `value` of `source`, with the result in the value's own shape. */
  private partBetween(source: Value, value: Value): Part {
    const hasHeadsFirst = this.attentionAt(this.makerOf(source)) !== undefined;
    return (rows, length) => {
      const shape = this.trace.shapeOf(source, length);
      const laid = hasHeadsFirst ? rows.reshape(length, -1, present(shape.at(-1))).transpose(0, 1) : rows;
      return this.trace.run(value, length, new Map([[source, laid.reshape(shape)]]));
    };
  }

  private refusal(node: Node): NoRuntimeStepError {
    return new NoRuntimeStepError(`it has no step for ${node.kind} in ${describeScope(node.scope)}`);
  }

  private weightOf(node: Node, name: string): Tensor | undefined {
    const value = argumentOf<Value | null>(node, name);
    if (value && this.trace.isState(value)) throw this.refusal(node);
    return value ? this.trace.run(value).to('float32') : undefined;
  }

  private normAt(node: Node): Draft {
    const sizes = toList(argumentOf<number[]>(node, 'normalized_shape'));
    const heads = this.rowsOf(inputOf(node)).width / product(sizes);
    if (!Number.isInteger(heads)) throw this.refusal(node);
    return {
      op: 'norm',
      inputs: [this.draftOf(inputOf(node))],
      weight: this.weightOf(node, 'weight')?.flatten() ?? ones([product(sizes)]),
      bias: this.weightOf(node, 'bias')?.flatten(),
      epsilon: Number(argumentOf(node, 'eps') ?? FLOAT_EPSILON),
      heads,
      rms: traitsOf(node.kind).runsAs === 'rmsNorm' || undefined,
    };
  }

  /** An operand of attention, and what it was multiplied by. */
  private operandOf(operand: Value, isTransposed: boolean, node: Node): { draft: Draft; factor: number } {
    const headWidth = present(operand.shapes[0].at(isTransposed ? -2 : -1));
    for (const source of this.soleSourcesOf(operand)) {
      const inHeads = this.partBetween(source, operand);
      const part: Part = (rows, length) => {
        const heads = isTransposed ? inHeads(rows, length).transpose(-1, -2) : inHeads(rows, length);
        return heads.reshape(-1, length, headWidth).transpose(0, 1).reshape(length, -1);
      };
      const { width } = this.rowsOf(source);
      const found = unlessItFails(() => headsIn(part, width, headWidth, this.lengths[0]));
      const chosen = found && partOf(this.draftOf(source), found.features, width);
      if (!chosen) continue;
      const { features, frequencies, factor } = found;
      if (frequencies.length === 0) return { draft: chosen, factor };
      const angles = getOrAdd(this.angles, String(frequencies), (): Draft => ({
        op: 'angles',
        inputs: [],
        weight: tensor(frequencies),
      }));
      return {
        draft: { op: 'rotary', inputs: [chosen, angles], heads: features.length / headWidth },
        factor,
      };
    }
    throw new NoRuntimeStepError(
      `it has no step for what comes before attention in ${describeScope(node.scope)}`,
    );
  }

  private attentionDraft(node: Node, attention: Attention): Draft {
    const query = this.operandOf(attention.query, false, node);
    const key = this.operandOf(attention.key, attention.products !== undefined, node);
    const value = this.operandOf(attention.value, false, node);
    if (value.factor !== 1) throw this.refusal(node);
    const { scale: own, ...scoring } = scoringOf(this.trace, attention, this.maxTokens);
    const shape = attention.query.shapes[0];
    const scale = own * query.factor * key.factor;
    const isUsual = Math.abs(scale * Math.sqrt(shape[shape.length - 1]) - 1) < 1e-6;
    return {
      ...scoring,
      op: 'attention',
      inputs: [query.draft, key.draft, value.draft],
      heads: product(shape.slice(0, -2)),
      scale: isUsual ? undefined : scale,
    };
  }

  private layerAt(node: Node): Draft {
    const attention = this.attentionAt(node);
    if (attention) return this.attentionDraft(node, attention);
    const index = this.trace.indexes.get(node);
    if (index) {
      const weight = this.trace.run(present(lookupIn(node)).table).to('float32');
      return { op: 'lookup', inputs: [], name: node.scope, index, weight };
    }
    if (traitsOf(node.kind).runsAs === 'convolution') throw this.refusal(node);
    if (node.kind !== 'linear') return this.normAt(node);
    const weight = present(this.weightOf(node, 'weight'));
    if (weight.size(1) !== this.rowsOf(inputOf(node)).width) throw this.refusal(node);
    const inputs = [this.draftOf(inputOf(node))];
    return { op: 'linear', inputs, name: node.scope, weight, bias: this.weightOf(node, 'bias') };
  }

  private functionAt(value: Value): Draft | undefined {
    const to = this.rowsOf(value);
    let refusal: NoRuntimeStepError | undefined;
    for (const source of this.soleSourcesOf(value)) {
      const inShape = this.partBetween(source, value);
      const part: Part = (rows, length) => inShape(rows, length).reshape(to.isPerToken ? length : 1, -1);
      const runWidth = present(source.shapes[0].at(-1));
      const unknown = { part, from: this.rowsOf(source), to, runWidth, lengths: this.lengths };
      const build = unlessItFails(() => recognized(unknown));
      // A norm of a sum is also a norm of the mean, so a nearer source may do where this one has no step.
      const found = build && this.outcomeOf(source);
      if (found instanceof NoRuntimeStepError) refusal ??= found;
      const draft = found instanceof NoRuntimeStepError ? undefined : found && build(found);
      if (draft) return draft;
    }
    if (refusal) throw refusal;
    return undefined;
  }

  /** A sum or a product of two states, a sum with each position's row, or states side by side. */
  private combinationAt(node: Node): Draft | undefined {
    const operands = valuesIn(node.args);
    const states = operands.filter((operand) => this.trace.isState(operand));
    const [result] = node.outputs;
    if (traitsOf(node.kind).runsAs === 'concatenation') {
      const isLast = [-1, result.rank - 1].includes(argumentOf(node, 'dim'));
      const isWholeRow = this.rowsOf(result).width === result.dims.at(-1);
      if (!isLast || !isWholeRow || states.length < operands.length) return undefined;
      return { op: 'concat', inputs: states.map((state) => this.draftOf(state)) };
    }
    const isSum = node.kind === 'add' && argumentOf(node, 'alpha') === 1;
    const fitsResult = (state: Value): boolean => String(state.shapes) === String(result.shapes);
    if (!(isSum || node.kind === 'mul') || operands.length !== 2 || !states.every(fitsResult)) {
      return undefined;
    }
    if (states.length === 2) {
      // The later one takes the post-op, since the other is ready by then.
      const [earlier, later] = states
        .sort((a, b) => this.placeOf(a) - this.placeOf(b))
        .map((state) => this.draftOf(state));
      return { op: 'map', inputs: [later], postOps: [{ op: isSum ? 'add' : 'multiply', input: earlier }] };
    }
    const added = present(operands.find((operand) => !this.trace.isState(operand)));
    if (!isSum || this.rowsOf(added).width !== this.rowsOf(result).width) return undefined;
    const { positionsAfter, ...table } = positionsIn(this.trace, added, this.maxTokens);
    this.positionsAfter = positionsAfter;
    const postOps = [{ op: 'add', input: this.draftOf(states[0]) } as const];
    return { op: 'lookup', inputs: [], index: 'positions', ...table, postOps, place: this.placeOf(result) };
  }

  private placeOf(value: Value): number {
    return present(this.places.get(this.makerOf(value)));
  }

  private newDraftOf(value: Value): Draft {
    if (!this.trace.isState(value)) throw new NoRuntimeStepError('its result does not depend on the text');
    const node = this.makerOf(value);
    if (this.isLayer(node)) return { ...this.layerAt(node), place: this.placeOf(value) };
    const draft = this.functionAt(value) ?? this.combinationAt(node);
    if (!draft) throw this.refusal(node);
    return draft;
  }

  private outcomeOf(value: Value): Draft | NoRuntimeStepError {
    return getOrAdd(this.outcomes, value, () => {
      try {
        return this.newDraftOf(value);
      } catch (error) {
        if (error instanceof NoRuntimeStepError) return error;
        throw error;
      }
    });
  }

  /** The draft whose rows are this state, read in its own order. */
  draftOf(value: Value): Draft {
    const outcome = this.outcomeOf(value);
    if (outcome instanceof NoRuntimeStepError) throw outcome;
    return outcome;
  }

  /** Drafts each layer in its order, so that the calls go no deeper in a deep model than in one block. */
  draftOfResult(result: Value): Draft {
    const needed = new Set(this.trace.nodesBefore(result));
    for (const node of this.places.keys()) {
      const [output] = node.outputs;
      if (needed.has(node) && this.trace.isState(output) && this.isLayer(node)) this.outcomeOf(output);
    }
    return this.draftOf(result);
  }
}
