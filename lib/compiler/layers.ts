// Replaces each Linear and convolution, with any batch norm after it, by one packed layer.
import { present, toList } from '../common/objects.js';
import {
  argumentOf,
  constantOf,
  createNode,
  GraphEditor,
  groupsOf,
  inputOf,
  isFixed,
} from '../graph/editor.js';
import { type Argument, type Graph, type Node, Value } from '../graph/graph.js';
import { quantizerOf } from '../graph/operators/steps.js';
import { traitsOf } from '../graph/operators/table.js';
import { untracked } from '../tensor/scope.js';
import { type CompiledLayer, integersOf, type LayerWeights, pack, withBatchNorm } from './packing.js';

/** True if each argument is a float32 constant, or a number that no input changes. */
export function areConstant(args: readonly Argument[]): boolean {
  return args.every((arg) => (arg instanceof Value ? arg.constant?.dtype === 'float32' : isFixed(arg)));
}

/** `[y, x]` from one size or two. */
export function pair(given: number | number[]): number[] {
  const sizes = toList(given);
  return [sizes[0], sizes[sizes.length - 1]];
}

/** Stride, padding and dilation; none for a padding that is named and lopsided. */
function geometryOf(node: Node): Record<string, number[]> | undefined {
  const stride = pair(argumentOf<number[]>(node, 'stride'));
  const dilation = pair(argumentOf<number[]>(node, 'dilation'));
  const given = argumentOf<string | number[]>(node, 'padding');
  const kernel = argumentOf<Value>(node, 'weight').shapes[0].slice(2);
  const padding =
    typeof given === 'string'
      ? kernel.map((size, axis) => (given === 'same' ? (dilation[axis] * (size - 1)) / 2 : 0))
      : pair(given);
  return padding.every(Number.isInteger) ? { stride, padding, dilation } : undefined;
}

function isPackable(node: Node): boolean {
  const { packsAs } = traitsOf(node.kind);
  if (!packsAs || !areConstant(node.args.slice(1)) || inputOf(node).dtype !== 'float32') return false;
  const weight = constantOf(node, 'weight');
  const bias = constantOf(node, 'bias');
  if (!weight?.numel() || (bias && bias.numel() !== weight.size(0))) return false;
  return packsAs === 'linear'
    ? weight.ndim === 2
    : inputOf(node).rank === 4 && geometryOf(node) !== undefined;
}

function foldsBatchNorm(layer: Node, next: Node | undefined): next is Node {
  const onOutputs = traitsOf(layer.kind).packsAs === 'conv2d' || inputOf(layer).rank === 2;
  return (
    next?.kind === 'batch_norm' &&
    onOutputs &&
    !argumentOf(next, 'training') &&
    areConstant(next.args.slice(1))
  );
}

function weightsOf(node: Node, sources: GraphEditor): LayerWeights {
  const given = argumentOf<Value>(node, 'weight');
  const matrix = present(given.constant);
  const weight = matrix.ndim === 2 ? matrix.unsqueeze(2).unsqueeze(3) : matrix;
  const integers = integersOf(weight, sources.producerOf(given));
  return { weight, bias: constantOf(node, 'bias'), integers, groups: groupsOf(node) };
}

/** A Linear starts with no norm after it, and in the layout that libtorch gives. */
const PLAIN_LINEAR = { eps: 0, feature_major: false };

function packLayer(editor: GraphEditor, node: Node, sources: GraphEditor): CompiledLayer {
  const next = editor.soleReaderOf(node.outputs[0]);
  const norm = foldsBatchNorm(node, next) ? next : undefined;
  const weights = norm ? withBatchNorm(weightsOf(node, sources), norm) : weightsOf(node, sources);

  const rounding = editor.producerOf(inputOf(node));
  const quantizer = weights.integers && quantizerOf(rounding);
  const [layer, description] = pack(node.scope, weights, quantizer);
  const { packsAs } = traitsOf(node.kind);
  const args = {
    input: inputOf(quantizer && rounding ? rounding : node),
    layer,
    steps: [],
    ...(packsAs === 'linear' ? PLAIN_LINEAR : geometryOf(node)),
  };
  const packed = createNode(`sparsetorch::packed_${packsAs}`, args, (norm ?? node).outputs[0], node.scope);
  editor.replace(norm ? [node, norm] : [node], packed);
  return description;
}

/** Packs every layer that can be. `sources` has the node that made each folded constant. */
export function packLayers(graph: Graph, sources: GraphEditor): [Graph, CompiledLayer[]] {
  const editor = new GraphEditor(graph);
  const layers = editor.nodes
    .filter(isPackable)
    .map((node) => untracked(() => packLayer(editor, node, sources)));
  return [editor.finish(), layers];
}
