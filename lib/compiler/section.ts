// A part of a graph, as it is turned into the runtime's steps.
import { product } from '../common/numbers.js';
import { type GraphEditor, isFixed } from '../graph/editor.js';
import type { Node, Value } from '../graph/graph.js';
import type { Quantizer, Step, StepPostOp } from '../runtime/format/steps.js';
import type { Shape, Tensor } from '../tensor/tensor.js';
import { areSameStrides, contiguousStrides, planeStrides } from './strides.js';

/** A step's matrix: `height * length` rows for each item, or one for each token if it is ragged. */
export interface MatrixShape {
  isRagged: boolean;
  height: number;
  length: number;
  width: number;
}

/** Where a value of the graph is. */
export interface Placed {
  step: number;
  /** For each run of the capture. */
  strides: number[][];
  /** No other value needs the step's result as it is, so a post-op may change it. */
  isOnlyUse: boolean;
  /** A quantization that has not been applied yet, since an int8 layer does that itself. */
  rounding?: Rounding;
}

interface Rounding {
  quantizer: Quantizer;
  inPlace: boolean;
  /** The step that has the rounded values, once there is one. */
  step?: number;
}

/** The matrix of one row for each item. */
export const oneRowOf = (width: number): MatrixShape => ({ isRagged: false, height: 1, length: 1, width });

const isSame = (a: readonly number[], b: readonly number[]): boolean => String(a) === String(b);
const isConstant = (samples: readonly number[]): boolean => samples.every((sample) => sample === samples[0]);

/** Steps, and the values of a graph that they hold. */
export class Section {
  readonly steps: Step<Tensor>[] = [];
  readonly shapes: MatrixShape[] = [];
  /** The value that each input step reads. */
  readonly inputs: Value[] = [];
  readonly nodes = new Set<Node>();
  /** A convolution's groups, by its step. */
  readonly groups = new Map<number, number>();
  /** For each run. */
  items: number[] | undefined;
  tokens: number[] | undefined;
  private readonly placed = new Map<Value, Placed>();

  constructor(readonly editor: GraphEditor) {}

  /** Returns the step's position. */
  add(step: Step<Tensor>, shape: MatrixShape): number {
    this.steps.push(step);
    this.shapes.push(shape);
    return this.steps.length - 1;
  }

  /** Says that a new step's whole result is `value`. */
  define(value: Value, step: number, stridesOf: (shape: Shape) => number[]): true {
    return this.place(value, { step, strides: value.shapes.map(stridesOf), isOnlyUse: true });
  }

  place(value: Value, placed: Placed): true {
    this.placed.set(value, placed);
    return true;
  }

  /** As it is, perhaps with a rounding to come. `isOnlyUse` then counts the value's own readers too. */
  find(value: Value): Placed | undefined {
    const placed = this.placed.get(value);
    return (
      placed && { ...placed, isOnlyUse: placed.isOnlyUse && this.editor.soleReaderOf(value) !== undefined }
    );
  }

  /** With any rounding applied. */
  settled(placed: Placed): Placed {
    const { rounding, ...rest } = placed;
    if (!rounding) return placed;
    rounding.step ??= this.withPostOps(placed.step, rounding.inPlace, [
      { op: 'quantize', numbers: rounding.quantizer },
    ]);
    return { ...rest, step: rounding.step };
  }

  /** The step that has `step`'s results after these post-ops: itself if allowed, or else a new one. */
  withPostOps(step: number, inPlace: boolean, postOps: StepPostOp<Tensor>[]): number {
    const own = this.steps[step].postOps ?? [];
    const fits =
      own.length + postOps.length <= MOST_POST_OPS && postOps.every(({ input = -1 }) => input < step);
    if (!inPlace || !fits) return this.add({ op: 'map', inputs: [step], postOps }, this.shapes[step]);
    this.steps[step].postOps = [...own, ...postOps];
    return step;
  }

  /** A step that reads a value from outside. */
  input(value: Value, shape: MatrixShape, isFeaturesFirst: boolean): number {
    const { isRagged, height, length, width } = shape;
    this.inputs.push(value);
    const sizes = isRagged ? [width] : [height, length, width];
    return this.add(
      { op: 'input', inputs: [], shape: sizes, features_first: isFeaturesFirst || undefined },
      shape,
    );
  }

  /** Brings in `[items, ...tokens, features]`, if its batch is this section's. */
  enterRows(value: Value): boolean {
    const width = value.dims.at(-1);
    const items = value.shapes.map((shape) => (shape.length > 1 ? shape[0] : 1));
    const rows = value.shapes.map((shape) => product(shape.slice(1, -1)));
    const isRagged = !isConstant(rows);
    const fits = isSame(items, this.items ?? items) && (!isRagged || isSame(rows, this.tokens ?? rows));
    if (!fits || typeof width !== 'number') return false;
    this.items = items;
    if (isRagged) this.tokens = rows;
    const shape = { isRagged, height: 1, length: isRagged ? 1 : rows[0], width };
    return this.define(value, this.input(value, shape, false), contiguousStrides);
  }

  /** Brings in `[items, features, height, length]`, or the same with no height. */
  enterPlanes(value: Value): boolean {
    const items = value.shapes.map(([count]) => count);
    const [, width, ...sides] = value.shapes[0];
    const isImage = [3, 4].includes(value.rank) && isFixed(value.dims.slice(1));
    if (!isImage || !isSame(items, this.items ?? items)) return false;
    this.items = items;
    const [height, length] = [1, ...sides].slice(-2);
    return this.define(
      value,
      this.input(value, { isRagged: false, height, length, width }, true),
      planeStrides,
    );
  }

  /** True if the value lies in its step as `stridesOf` would lay it. */
  liesAs(value: Value, { strides }: Placed, stridesOf: (shape: Shape) => number[]): boolean {
    return value.shapes.every((shape, run) => areSameStrides(shape, strides[run], stridesOf(shape)));
  }

  /** True if its first dimension is the batch. */
  hasItemsFirst(value: Value): boolean {
    return value.shapes.every(([items], run) => items === this.items?.[run]);
  }

  /** True for `[..., features]`. */
  isRows(value: Value, placed: Placed): boolean {
    return (
      value.dims.at(-1) === this.shapes[placed.step].width && this.liesAs(value, placed, contiguousStrides)
    );
  }

  /** True for `[items, features, ...positions]`. */
  isPlanes(value: Value, placed: Placed): boolean {
    const { isRagged, width } = this.shapes[placed.step];
    return (
      !isRagged &&
      value.dims[1] === width &&
      this.hasItemsFirst(value) &&
      this.liesAs(value, placed, planeStrides)
    );
  }

  /** A step with each item's values as one row, if the value is `[items, ...]` in one of the two usual orders. */
  flattened(value: Value, placed: Placed): Placed | undefined {
    const { isRagged, height, length, width } = this.shapes[placed.step];
    const isContiguous = this.liesAs(value, placed, contiguousStrides);
    if (isRagged || !this.hasItemsFirst(value) || !(isContiguous || this.isPlanes(value, placed))) {
      return undefined;
    }
    const flatten: Step<Tensor> = {
      op: 'flatten',
      inputs: [placed.step],
      features_first: !isContiguous || undefined,
    };
    const step = this.add(flatten, oneRowOf(height * length * width));
    const rounding = placed.rounding && { quantizer: placed.rounding.quantizer, inPlace: true };
    return { step, strides: value.shapes.map(contiguousStrides), isOnlyUse: true, rounding };
  }

  /** The value with its last dimension as its step's features. */
  rowsOf(value: Value): Placed | undefined {
    const placed = this.find(value);
    if (!placed || this.isRows(value, placed)) return placed;
    return value.rank === 2 ? this.flattened(value, placed) : undefined;
  }

  /** The value as images whose sides are its step's. */
  imagesOf(value: Value): Placed | undefined {
    const placed = this.find(value);
    if (!placed || ![3, 4].includes(value.rank) || !this.isPlanes(value, placed)) return undefined;
    const { height, length } = this.shapes[placed.step];
    return isSame([1, ...value.shapes[0].slice(2)].slice(-2), [height, length]) ? placed : undefined;
  }
}

/** As many as the runtime gives one step. */
const MOST_POST_OPS = 16;
