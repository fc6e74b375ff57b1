// How each operator that the runtime knows joins a section.
import { isDeepStrictEqual } from 'node:util';
import { product, range } from '../common/numbers.js';
import { present, toList } from '../common/objects.js';
import {
  argumentOf,
  constantOf,
  constantValue,
  type GraphEditor,
  haveOneShape,
  inputOf,
  isFixed,
} from '../graph/editor.js';
import { type Argument, type Node, type Value, valuesIn } from '../graph/graph.js';
import { axisOf } from '../graph/operators/lowering.js';
import type { PostOp } from '../graph/operators/post-ops.js';
import { traitsOf } from '../graph/operators/table.js';
import type { RuntimeRule } from '../graph/operators/traits.js';
import type { Quantizer, Step } from '../runtime/format/steps.js';
import { cat, ones } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import { affineOf } from './layer-weights.js';
import {
  areConstant,
  isFrozenNorm,
  type RuleContext,
  takeConvolution,
  takeLinear,
  takeQuantization,
} from './layers.js';
import { applyPostOps, takeElementwise } from './post-op-rules.js';
import type { Placed, Section } from './section.js';
import { contiguousStrides, headStrides, planeStrides, reshapedStrides } from './strides.js';
import { addPooled, takeAdaptivePool, takeAveragePool, takeMaxPool } from './window-rules.js';

/** False if this call of the operator does not fit the section. */
type Rule = (section: Section, node: Node, context: RuleContext) => boolean;

const FLOAT_EPSILON = 2 ** -23;

/** A view of the input, with the strides that `change` gives for each run. */
function view(change: (strides: number[], node: Node) => number[]): Rule {
  return (section, node) => {
    const placed = section.find(inputOf(node));
    if (!placed || argumentOf(node, 'train') || !haveOneSize(inputOf(node), node.outputs[0])) return false;
    return section.place(node.outputs[0], {
      ...placed,
      strides: placed.strides.map((strides) => change(strides, node)),
    });
  };
}

function haveOneSize(a: Value, b: Value): boolean {
  return a.shapes.every((shape, run) => product(shape) === product(b.shapes[run]));
}

function swapped(strides: number[], node: Node): number[] {
  const [first, second] = node.args.slice(1).map((dim) => axisOf(Number(dim), strides.length));
  return strides.with(first, strides[second]).with(second, strides[first]);
}

const reshape: Rule = (section, node) => {
  const input = inputOf(node);
  const [output] = node.outputs;
  const reshaped = (placed: Placed | undefined): boolean => {
    const strides = placed?.strides.map((own, run) =>
      reshapedStrides(input.shapes[run], own, output.shapes[run]),
    );
    return (
      placed !== undefined &&
      strides?.every((own) => own !== undefined) === true &&
      section.place(output, { ...placed, strides })
    );
  };
  const placed = section.find(input);
  return (
    placed !== undefined &&
    (reshaped(placed) || (output.rank === 2 && reshaped(section.flattened(input, placed))))
  );
};

/** A step that works along the last dimension. */
function alongRows(stepOf: (node: Node, width: number) => Omit<Step<Tensor>, 'inputs'> | undefined): Rule {
  return (section, node) => {
    const rows = areConstant(node.args.slice(1)) ? section.rowsOf(inputOf(node)) : undefined;
    const step = rows && stepOf(node, section.shapes[rows.step].width);
    if (!step) return false;
    const position = section.add(
      { ...step, inputs: [section.settled(rows).step] },
      section.shapes[rows.step],
    );
    return section.define(node.outputs[0], position, contiguousStrides);
  };
}

const norm = (rms: boolean): Rule =>
  alongRows((node, width) => {
    if (toList(argumentOf(node, 'normalized_shape')).length !== 1) return undefined;
    const weight = constantOf(node, 'weight') ?? ones([width]);
    const epsilon = Number(argumentOf(node, 'eps') ?? FLOAT_EPSILON);
    return {
      op: 'norm',
      name: node.scope,
      weight,
      bias: constantOf(node, 'bias'),
      epsilon,
      rms: rms || undefined,
    };
  });

const softmax = (op: 'softmax' | 'log_softmax'): Rule =>
  alongRows((node) => {
    const { rank } = inputOf(node);
    return axisOf(argumentOf(node, 'dim'), rank) === rank - 1 ? { op } : undefined;
  });

const batchNorm: Rule = (section, node) => {
  if (!section.find(inputOf(node)) || !isFrozenNorm(node)) return false;
  const byChannel = (values: Tensor): Value =>
    constantValue(values.reshape(-1, ...range(inputOf(node).rank - 2).map(() => 1)));
  const { factor, offset } = affineOf(node);
  const postOps: PostOp[] = [
    { op: 'multiply', operand: byChannel(factor) },
    { op: 'add', operand: byChannel(offset) },
  ];
  return applyPostOps(section, inputOf(node), postOps, node.outputs[0]);
};

/** Where the value is, if `dims` are exactly those that its rows run along. */
function alongAllRows(section: Section, value: Value, dims: Argument): Placed | undefined {
  const placed = section.find(value);
  if (!placed || value.rank < 3 || dims === null || !section.hasItemsFirst(value)) return undefined;
  const axes = String(
    toList(dims)
      .map((dim) => axisOf(Number(dim), value.rank))
      .sort(),
  );
  const isOfRows = section.isRows(value, placed) && axes === String(range(value.rank).slice(1, -1));
  const isOfPlanes = section.isPlanes(value, placed) && axes === String(range(value.rank).slice(2));
  return isOfRows || isOfPlanes ? placed : undefined;
}

const mean: Rule = (section, node) => {
  const placed = alongAllRows(section, inputOf(node), argumentOf(node, 'dim') ?? null);
  return placed !== undefined && addPooled(section, placed, 'mean', node.outputs[0]);
};

const selection: Rule = (section, node) => {
  const placed = alongAllRows(section, inputOf(node), argumentOf(node, 'dim'));
  const index = argumentOf(node, 'index');
  if (!placed || (index !== 0 && index !== -1)) return false;
  return addPooled(section, placed, index === 0 ? 'first' : 'last', node.outputs[0]);
};

/** The `[rows, width]` that each item of this value is, if it is a constant expanded to the batch, as a class token is. */
export function repeatedRowsOf(editor: GraphEditor, value: Value): Tensor | undefined {
  const maker = editor.producerOf(value);
  const isExpansion =
    maker && traitsOf(maker.kind).runsAs === 'expansion' && editor.soleReaderOf(value)?.kind === 'cat';
  const rows =
    isExpansion && value.rank === 3 && isFixed(value.dims.slice(1)) ? inputOf(maker).constant : undefined;
  return rows?.expand(1, ...value.shapes[0].slice(1)).select(0, 0);
}

/** Constant rows before each item's own. */
const prefix: Rule = (section, node) => {
  const values = valuesIn(node.args);
  const own = present(values.at(-1));
  const parts = values.slice(0, -1).map((value) => repeatedRowsOf(section.editor, value));
  const placed = section.find(own);
  if (!placed || parts.length === 0 || !parts.every((part) => part !== undefined)) return false;
  const { isRagged, width } = section.shapes[placed.step];
  if (
    isRagged ||
    axisOf(argumentOf(node, 'dim'), 3) !== 1 ||
    !section.isRows(own, placed) ||
    !section.hasItemsFirst(own)
  ) {
    return false;
  }
  const [output] = node.outputs;
  const step: Step<Tensor> = { op: 'prefix', inputs: [section.settled(placed).step], weight: cat(parts) };
  return section.define(
    output,
    section.add(step, { isRagged, height: 1, length: output.shapes[0][1], width }),
    contiguousStrides,
  );
};

const concatenation: Rule = (section, node, context) => {
  if (prefix(section, node, context)) return true;
  const [output] = node.outputs;
  const values = valuesIn(node.args);
  const parts = values.map((value) => section.find(value));
  if (!parts.every((part) => part !== undefined)) return false;
  const axis = axisOf(argumentOf(node, 'dim'), output.rank);
  const areRows = axis === output.rank - 1 && parts.every((part, at) => section.isRows(values[at], part));
  const arePlanes = axis === 1 && parts.every((part, at) => section.isPlanes(values[at], part));
  const shapes = parts.map(({ step }) => ({ ...section.shapes[step], width: output.shapes[0][axis] }));
  if (!(areRows || arePlanes) || !shapes.every((shape) => isDeepStrictEqual(shape, shapes[0]))) return false;
  const step = section.add(
    { op: 'concat', inputs: parts.map((part) => section.settled(part).step) },
    shapes[0],
  );
  return section.define(output, step, areRows ? contiguousStrides : planeStrides);
};

/** Where `[items, heads, tokens, width]` is, if its heads lie side by side in each row. */
function headsOf(section: Section, value: Value): Placed | undefined {
  const placed = section.find(value);
  const [, heads, , width] = value.shapes[0];
  const fits = placed && section.shapes[placed.step].width === heads * width && section.hasItemsFirst(value);
  return fits && section.liesAs(value, placed, headStrides) ? placed : undefined;
}

const attention: Rule = (section, node) => {
  const values = valuesIn(node.args);
  const [query, key, value] = values.slice(0, 3).map((heads) => headsOf(section, heads));
  const kept = values.at(3);
  if (!query || !key || !value) return false;
  const shape = section.shapes[query.step];
  const masksEachKey = (mask: Value): boolean =>
    !mask.constant &&
    mask.shapes.every(
      ([items, , , keys], run) => items * keys === product(values[1].shapes[run]) / shape.width,
    );
  const areAlike = [key, value].every(({ step }) => isDeepStrictEqual(section.shapes[step], shape));
  if (!areAlike || (kept && !masksEachKey(kept))) return false;
  const quantizer = argumentOf<number[]>(node, 'weight_quantizer');
  const operandQuantizers = [query, key, value].flatMap(({ rounding }) =>
    rounding ? [rounding.quantizer] : [],
  );
  const fitsSignedBytes = ([, low, high]: Quantizer): boolean => low >= -128 && high <= 127;
  const isInteger =
    quantizer.length > 0 &&
    operandQuantizers.length === 3 &&
    operandQuantizers.slice(1).every(fitsSignedBytes);
  const inputs = [query, key, value].map((placed) => (isInteger ? placed : section.settled(placed)).step);
  if (kept) inputs.push(section.input(kept, { ...shape, width: 1 }, false));
  const fill = argumentOf<number>(node, 'fill');
  const step: Step<Tensor> = {
    op: 'attention',
    inputs,
    heads: values[0].shapes[0][1],
    scale: argumentOf<number>(node, 'scale'),
    fill: Number.isFinite(fill) ? fill : undefined,
    quantizer: quantizer.length > 0 ? (quantizer as Quantizer) : undefined,
    operand_quantizers: isInteger ? operandQuantizers : undefined,
  };
  return section.define(node.outputs[0], section.add(step, shape), headStrides);
};

const RULES: Record<RuntimeRule, Rule> = {
  linear: takeLinear,
  convolution: takeConvolution,
  quantization: takeQuantization,
  maxPool: takeMaxPool,
  averagePool: takeAveragePool,
  adaptivePool: takeAdaptivePool,
  layerNorm: norm(false),
  rmsNorm: norm(true),
  softmax: softmax('softmax'),
  logSoftmax: softmax('log_softmax'),
  identity: view((strides) => strides),
  permutation: view((strides, node) =>
    argumentOf<number[]>(node, 'dims').map((dim) => present(strides.at(dim))),
  ),
  transposition: view(swapped),
  expansion: (section, node, context) =>
    haveOneShape(inputOf(node), node.outputs[0]) && RULES.identity(section, node, context),
  reshape,
  batchNorm,
  mean,
  selection,
  concatenation,
  attention,
};

/** Adds a node to the section, if the runtime can run it there. */
export function take(section: Section, node: Node, context: RuleContext): boolean {
  if (section.nodes.has(node)) return true;
  const { runsAs, postOps } = traitsOf(node.kind);
  const [output] = node.outputs;
  if (
    node.outputs.length !== 1 ||
    output.dtype !== 'float32' ||
    output.shapes.some((shape) => product(shape) === 0)
  ) {
    return false;
  }
  const isTaken = runsAs
    ? RULES[runsAs](section, node, context)
    : postOps !== undefined && takeElementwise(section, node, postOps);
  if (isTaken) section.nodes.add(node);
  return isTaken;
}
