// Each Linear and convolution, with any batch norm after it, as one step.
import { isWorthInt8, MOST_INT8_INPUTS, quantizeRows } from '../algorithms/quantization/rows.js';
import { product, sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { argumentOf, constantOf, type GraphEditor, groupsOf, inputOf, isFixed } from '../graph/editor.js';
import { type Argument, type Node, Value } from '../graph/graph.js';
import { quantizerOf } from '../graph/operators/post-ops.js';
import type { Step } from '../runtime/format/steps.js';
import type { Tensor } from '../tensor/tensor.js';
import { integersOf, type LayerWeights, ungrouped, withBatchNorm } from './layer-weights.js';
import type { Placed, Section } from './section.js';
import { contiguousStrides } from './strides.js';
import { addImages, windowOf } from './window-rules.js';

/** One instruction sums this many channels of a pixel. */
const FEWEST_INT8_CHANNELS = 4;

/** What the rules need to know beyond their section. */
export interface RuleContext {
  /** Has the node that made each folded constant. */
  sources: GraphEditor;
  /** Set for the float layers that become int8 too. */
  highestLevelOf: (layer: string) => number | undefined;
  /** The nodes of earlier sections. Only those of their values that others read are to be had. */
  taken: ReadonlySet<Node>;
}

/** True if each argument is a float32 constant, or a number that no input changes. */
export function areConstant(args: readonly Argument[]): boolean {
  return args.every((arg) => (arg instanceof Value ? arg.constant?.dtype === 'float32' : isFixed(arg)));
}

function hasUsableWeights(node: Node, rank: number): boolean {
  if (!areConstant(node.args.slice(1)) || inputOf(node).dtype !== 'float32') return false;
  const weight = constantOf(node, 'weight');
  const bias = constantOf(node, 'bias');
  return weight?.ndim === rank && weight.numel() > 0 && (!bias || bias.numel() === weight.size(0));
}

/** True for a batch norm that uses its running statistics. */
export function isFrozenNorm(node: Node | undefined): node is Node {
  return node?.kind === 'batch_norm' && !argumentOf(node, 'training') && areConstant(node.args.slice(1));
}

/** The quantization that made a weight, or the one that it is a part or the transpose of. */
function roundingOf(weight: Value, sources: GraphEditor): Node | undefined {
  const maker = sources.producerOf(weight);
  return maker?.operator.returnsView ? roundingOf(inputOf(maker), sources) : maker;
}

/** The layer's weights with a batch norm after it taken in, and the value that they then make. */
function weightsOf(
  section: Section,
  node: Node,
  { sources }: RuleContext,
  takesNorm: boolean,
): [LayerWeights, Value] {
  const given = argumentOf<Value>(node, 'weight');
  const stored = present(given.constant);
  const [outputs, inputs, ...kernel] = stored.shape;
  const weight = stored.reshape(outputs, inputs, ...[1, 1, ...kernel].slice(-2));
  const integers = integersOf(weight, roundingOf(given, sources));
  const layer = { weight, bias: constantOf(node, 'bias'), integers, groups: groupsOf(node) };
  const next = section.editor.soleReaderOf(node.outputs[0]);
  if (!takesNorm || !isFrozenNorm(next)) return [layer, node.outputs[0]];
  section.nodes.add(next);
  return [withBatchNorm(layer, next), next.outputs[0]];
}

/** Brings a layer's input in from outside if need be; before its quantization, which the layer can do itself. */
function enter(
  section: Section,
  value: Value,
  how: 'enterRows' | 'enterPlanes',
  { taken }: RuleContext,
): void {
  if (section.find(value) || value.constant) return;
  const producer = section.editor.producerOf(value);
  const quantizer = quantizerOf(producer);
  if (producer && quantizer && !taken.has(producer)) {
    if (section.find(inputOf(producer)) || section[how](inputOf(producer))) {
      takeQuantization(section, producer);
    }
  } else if (section[how](value) && quantizer) {
    const placed = present(section.find(value));
    section.place(value, { ...placed, rounding: { quantizer, inPlace: false, step: placed.step } });
  }
}

/** Notes the rounding, and leaves it to whatever reads the value. */
export function takeQuantization(section: Section, node: Node): boolean {
  const quantizer = quantizerOf(node);
  const found = section.find(inputOf(node));
  if (!quantizer || !found) return false;
  const placed = section.settled(found);
  return section.place(node.outputs[0], {
    ...placed,
    isOnlyUse: true,
    rounding: { quantizer, inPlace: placed.isOnlyUse },
  });
}

function linearStep(
  section: Section,
  node: Node,
  placed: Placed,
  layer: LayerWeights,
  context: RuleContext,
): Step<Tensor> {
  const { weight, bias, integers, groups } = layer;
  const byTap = (values: Tensor): Tensor => ungrouped(values, groups).permute(0, 2, 3, 1).flatten(1);
  const common = { op: 'linear', name: node.scope, bias } as const;
  const quantizer = placed.rounding?.quantizer;
  if (integers && quantizer && product(weight.shape.slice(1)) * groups <= MOST_INT8_INPUTS) {
    const scales = integers.scales.expand(weight.size(0));
    return { ...common, inputs: [placed.step], weight: byTap(integers.codes), scales, quantizer };
  }
  const matrix = byTap(weight);
  const highest = context.highestLevelOf(node.scope);
  // A window reads each scaled input several times, so even a few channels gain.
  const hasWindow = product(weight.shape.slice(2)) > 1 && weight.size(1) >= FEWEST_INT8_CHANNELS;
  const gains = isWorthInt8(matrix) || (hasWindow && matrix.size(1) <= MOST_INT8_INPUTS);
  const stored = highest !== undefined && gains ? quantizeRows(matrix, highest) : { weight: matrix };
  return { ...common, inputs: [section.settled(placed).step], ...stored };
}

/** A Linear. */
export function takeLinear(section: Section, node: Node, context: RuleContext): boolean {
  if (!hasUsableWeights(node, 2)) return false;
  enter(section, inputOf(node), 'enterRows', context);
  const rows = section.rowsOf(inputOf(node));
  if (!rows) return false;
  const [layer, output] = weightsOf(section, node, context, inputOf(node).rank === 2);
  const shape = { ...section.shapes[rows.step], width: layer.weight.size(0) };
  return section.define(
    output,
    section.add(linearStep(section, node, rows, layer, context), shape),
    contiguousStrides,
  );
}

/** A 1-D or 2-D convolution. */
export function takeConvolution(section: Section, node: Node, context: RuleContext): boolean {
  const input = inputOf(node);
  if (!hasUsableWeights(node, input.rank) || argumentOf(node, 'transposed')) return false;
  const window = windowOf(node, argumentOf<Value>(node, 'weight').shapes[0].slice(2));
  if (window) enter(section, input, 'enterPlanes', context);
  const images = section.imagesOf(input);
  if (!images || !window) return false;
  const [layer, output] = weightsOf(section, node, context, true);
  const { weight, bias, groups } = layer;
  if (groups > 1 && groups === weight.size(0) && weight.size(1) === 1) {
    const inputs = [section.settled(images).step];
    return addImages(
      section,
      { op: 'depthwise', name: node.scope, inputs, window, weight: weight.flatten(1).t(), bias },
      output,
    );
  }
  const isPointwise = product([...window.kernel, ...window.stride]) === 1 && sum(window.padding) === 0;
  const step = linearStep(section, node, images, layer, context);
  section.groups.set(section.steps.length, groups);
  return addImages(section, isPointwise ? step : { ...step, window }, output);
}
