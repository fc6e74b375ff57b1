// Replaces each Linear and convolution, with any batch norm after it, by one packed layer.
import { toList } from '../common/objects.js';
import { argumentOf, createNode, GraphEditor, inputOf, isFixed } from '../graph/editor.js';
import { type Argument, type Graph, type Node, Value } from '../graph/graph.js';
import { untracked } from '../tensor/scope.js';
import { type CompiledLayer, integersOf, type LayerWeights, pack, withBatchNorm } from './packing.js';
import { quantizerOf } from './steps.js';

export const areConstant = (args: readonly Argument[]): boolean =>
  args.every((arg) => (arg instanceof Value ? arg.constant?.dtype === 'float32' : isFixed(arg)));
export const pair = (given: number | number[]): number[] => [
  toList(given)[0],
  toList(given).at(-1) as number,
];

/** Stride, padding and dilation; none for a padding that is named and lopsided. */
function geometryOf(node: Node): number[][] | undefined {
  const [stride, dilation] = ['stride', 'dilation'].map((name) => pair(argumentOf<number[]>(node, name)));
  const given = argumentOf<string | number[]>(node, 'padding');
  const kernel = argumentOf<Value>(node, 'weight').shapes[0].slice(2);
  const padding =
    typeof given === 'string'
      ? kernel.map((size, axis) => (given === 'same' ? (dilation[axis] * (size - 1)) / 2 : 0))
      : pair(given);
  return padding.every(Number.isInteger) ? [stride, padding, dilation] : undefined;
}

function isPackable(node: Node): boolean {
  if (!/^(linear|conv2d)$/.test(node.kind) || !areConstant(node.args.slice(1))) return false;
  const [input, weight, bias] = node.args as [Value, Value, Value | null];
  if (
    input.dtype !== 'float32' ||
    !weight.constant?.numel() ||
    (bias && bias.constant?.numel() !== weight.constant.size(0))
  )
    return false;
  return node.kind === 'linear' ? weight.rank === 2 : input.rank === 4 && geometryOf(node) !== undefined;
}

function foldsBatchNorm(layer: Node, next: Node | undefined): next is Node {
  const onOutputs = layer.kind === 'conv2d' || inputOf(layer).rank === 2;
  return (
    next?.kind === 'batch_norm' &&
    onOutputs &&
    !argumentOf(next, 'training') &&
    areConstant(next.args.slice(1))
  );
}

/** `sources` has the node that made each folded constant. */
export function packLayers(graph: Graph, sources: GraphEditor): [Graph, CompiledLayer[]] {
  const editor = new GraphEditor(graph);
  const layers = editor.nodes.filter(isPackable).map((node) =>
    untracked(() => {
      const [input, given, bias] = node.args as [Value, Value, Value | null];
      const weight = (
        node.kind === 'linear' ? given.constant?.unsqueeze(2).unsqueeze(3) : given.constant
      ) as LayerWeights['weight'];
      const groups = node.kind === 'linear' ? 1 : argumentOf<number>(node, 'groups');
      let weights: LayerWeights = {
        weight,
        bias: bias?.constant,
        integers: integersOf(weight, sources.producerOf(given)),
        groups,
      };
      const next = editor.soleReaderOf(node.outputs[0]);
      const old = foldsBatchNorm(node, next) ? [node, next] : [node];
      if (old.length > 1) weights = withBatchNorm(weights, old[1]);

      const rounding = editor.producerOf(input);
      const quantizer = weights.integers && quantizerOf(rounding);
      const [packed, layer] = pack(node.scope, weights, quantizer);
      const common = [quantizer ? inputOf(rounding as Node) : input, packed, [], null];
      const rest = node.kind === 'linear' ? [null, null, 0, false] : (geometryOf(node) as number[][]);
      editor.replace(
        old,
        createNode(
          `sparsetorch::packed_${node.kind}`,
          [...common, ...rest],
          old[old.length - 1].outputs[0],
          node.scope,
        ),
      );
      return layer;
    }),
  );
  return [editor.finish(), layers];
}
