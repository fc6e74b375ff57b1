// What exporters spell out, as the one operator that it is; and integer arithmetic as rounded floats, which can be trained.
import { bagsByCount, bagsBySequence } from './bags.js';
import type { Constants } from './constants.js';
import { type ImportedGraph, type ImportedNode, Links } from './node.js';

/** Gives the nodes to put in this one's place, if it ends the pattern. What they leave unused is dropped later. */
type Fusion = (node: ImportedNode, links: Links, constants: Constants) => ImportedNode[] | undefined;

/** They only move or pick their first input's elements. */
const MOVES = ['Reshape', 'Transpose', 'Flatten', 'Squeeze', 'Unsqueeze', 'MaxPool', 'Gather', 'Slice'];

const isNear = (value: number | undefined, wanted: number): boolean =>
  Math.abs((value ?? NaN) - wanted) < 1e-3 * wanted;

/** A commutative node's operands in both orders. */
function operandsOf(node: ImportedNode | undefined): string[][] {
  return node ? [node.inputs, node.inputs.toReversed()] : [];
}

/** The operand of `x op number`. */
function besides(node: ImportedNode | undefined, number: number, constants: Constants): string | undefined {
  return operandsOf(node).find(([, other]) => isNear(constants.number(other), number))?.[0];
}

/** `x * (1 + erf(x / sqrt(2))) / 2`, with its three factors in any order. */
const gelu: Fusion = (node, links, constants) => {
  if (node.op !== 'Mul') return undefined;
  for (const [outer, inner] of operandsOf(node)) {
    const factors = [outer, ...(links.madeBy(inner, 'Mul')?.inputs ?? [])];
    const erf = factors
      .map((name) => links.madeBy(besides(links.madeBy(name, 'Add'), 1, constants), 'Erf'))
      .find(Boolean);
    const scaling = links.madeBy(erf?.inputs[0], 'Div', 'Mul');
    const x = besides(scaling, scaling?.op === 'Div' ? Math.SQRT2 : Math.SQRT1_2, constants);
    if (x && factors.includes(x) && factors.some((name) => isNear(constants.number(name), 0.5))) {
      return [node.derive('Gelu', [x], node.outputs)];
    }
  }
  return undefined;
};

/** `(x - mean(x)) / sqrt(mean((x - mean(x))^2) + eps) * weight + bias`, over the last axis. */
const layerNorm: Fusion = (node, links, constants) => {
  const withVector = (own: ImportedNode | undefined): string[] =>
    operandsOf(own).find(([, other]) => constants.floats(other, 1)) ?? [];
  const meanInput = (name: string | undefined): string | undefined => {
    const mean = links.madeBy(name, 'ReduceMean');
    const axes = mean?.has('axes') ? String(mean.numbers('axes')) : String(constants.number(mean?.inputs[1]));
    return axes === '-1' && mean?.flag('keepdims', true) ? mean.inputs[0] : undefined;
  };
  const [weighted, bias] = withVector(node.op === 'Add' ? node : undefined);
  const [normal, weight] = withVector(links.madeBy(weighted, 'Mul'));
  const [centred, deviation] = links.madeBy(normal, 'Div')?.inputs ?? [];
  const [x, mean] = links.madeBy(centred, 'Sub')?.inputs ?? [];
  const guard = links.madeBy(links.madeBy(deviation, 'Sqrt')?.inputs[0], 'Add');
  const [variance, eps] = operandsOf(guard).find(([, other]) => constants.number(other) !== undefined) ?? [];
  const square = links.madeBy(meanInput(variance), 'Pow');
  const isNorm =
    x !== undefined &&
    meanInput(mean) === x &&
    square?.inputs[0] === centred &&
    constants.number(square.inputs[1]) === 2;
  const hasOneWidth =
    constants.tensor(weight)?.numel() === constants.tensor(bias)?.numel() &&
    constants.number(weight) === undefined;
  return isNorm && hasOneWidth
    ? [node.derive('LayerNormalization', [x, weight, bias], node.outputs, { epsilon: constants.number(eps) })]
    : undefined;
};

/** `float(product(quantize(x), codes)) * (x's scale * codes' scale)`, as ONNX Runtime's dynamic quantization writes it. */
const integerProduct: Fusion = (node, links, constants) => {
  for (const [sums, scales] of operandsOf(node.op === 'Mul' ? node : undefined)) {
    const product = links.madeBy(links.madeBy(sums, 'Cast')?.inputs[0], 'MatMulInteger', 'ConvInteger');
    const rounding = links.madeBy(product?.inputs[0], 'DynamicQuantizeLinear');
    const [, scale] =
      operandsOf(links.madeBy(scales, 'Mul')).find(([own]) => own === rounding?.outputs[1]) ?? [];
    const isConvolution = product?.op === 'ConvInteger';
    const maxRank = isConvolution ? 0 : 1;
    const isPlain =
      constants.number(scale) !== undefined || (constants.tensor(scale)?.ndim ?? Infinity) <= maxRank;
    if (!product || !rounding || !isPlain || product.inputs[2] !== rounding.outputs[2]) continue;
    const [x, weight] = ['x', 'weight'].map((part) => `${node.outputs[0]}#${part}`);
    return [
      product.derive('RoundDynamically', rounding.inputs, [x]),
      product.derive('DequantizeLinear', [product.inputs[1], scale, product.inputs[3] ?? ''], [weight], {
        axis: -1,
      }),
      product.derive(isConvolution ? 'Conv' : 'MatMul', [x, weight], node.outputs, product.settings),
    ];
  }
  return undefined;
};

/** Dequantizes before a move instead of after it, which brings it up to its quantization or its table. */
const earlierDequantization: Fusion = (node, links, constants) => {
  const [codes, ...qparams] = node.inputs;
  const move = node.op === 'DequantizeLinear' ? links.madeBy(codes, ...MOVES) : undefined;
  if (!move || move.outputs.length > 1 || !((constants.number(qparams[0]) ?? 0) > 0)) return undefined;
  const floats = `${node.outputs[0]}#moved`;
  const moved = Object.assign(
    move.derive(move.op, move.inputs.with(0, floats), node.outputs, move.settings),
    { opset: move.opset },
  );
  return [node.derive(node.op, [move.inputs[0], ...qparams], [floats]), moved];
};

/** A quantization that is undone at once. */
const roundTrip: Fusion = (node, links, constants) => {
  const [codes, scale, zeroPoint] = node.inputs;
  const dynamic = node.op === 'DequantizeLinear' ? links.madeBy(codes, 'DynamicQuantizeLinear') : undefined;
  if (dynamic && String(dynamic.outputs) === String(node.inputs)) {
    return [node.derive('RoundDynamically', dynamic.inputs, node.outputs)];
  }
  const rounding = node.op === 'DequantizeLinear' ? links.madeBy(codes, 'QuantizeLinear') : undefined;
  const isSame = [1, 2].every(
    (at) => constants.number(node.inputs[at]) === constants.number(rounding?.inputs[at]),
  );
  const fitsByte =
    /^u?int8$/.test(constants.tensor(zeroPoint)?.dtype ?? '') && constants.number(zeroPoint) !== undefined;
  if (!rounding || !isSame || !fitsByte || constants.number(scale) === undefined) return undefined;
  return [node.derive('RoundStatically', [rounding.inputs[0], scale, zeroPoint], node.outputs)];
};

function applyEach(graph: ImportedGraph, constants: Constants, fusion: Fusion): boolean {
  const links = new Links(graph);
  const replacements = graph.nodes.map((node) => fusion(node, links, constants));
  graph.nodes = graph.nodes.flatMap((node, index) => replacements[index] ?? node);
  graph.dropUnused();
  return replacements.some(Boolean);
}

/** Rewrites one graph, whose constants are folded. */
export function fuse(graph: ImportedGraph, constants: Constants): void {
  applyEach(graph, constants, integerProduct);
  while (applyEach(graph, constants, earlierDequantization));
  for (const fusion of [roundTrip, gelu, layerNorm, bagsByCount, bagsBySequence]) {
    applyEach(graph, constants, fusion);
  }
}
