// Replaces each Linear and convolution, with what follows it, by one packed layer.
import { toList } from '../../common/objects.js';
import { argumentOf, constantValue, createNode, GraphEditor, inputOf, isFixed } from '../../graph/editor.js';
import { type Argument, type Graph, type Node, Value } from '../../graph/graph.js';
import { ones, zeros } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import { type CompiledLayer, integersOf, type LayerWeights, pack, withBatchNorm } from './packing.js';
import { encodeSteps, quantizerOf, type Step, stepOf } from './steps.js';

export const VIEWS = /^(reshape|view|transpose|permute|flatten|unflatten|contiguous)$/;

const areConstant = (args: readonly Argument[]): boolean =>
  args.every((arg) => (arg instanceof Value ? arg.constant?.dtype === 'float32' : isFixed(arg)));
const pair = (given: number | number[]): number[] => [toList(given)[0], toList(given).at(-1) as number];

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

/** Moves a quantization above the views before it, where a layer can take it in. */
export function hoistQuantizers(graph: Graph): Graph {
  const editor = new GraphEditor(graph);
  for (let node of editor.nodes.filter(quantizerOf)) {
    for (;;) {
      const [between, view] = [inputOf(node), editor.producerOf(inputOf(node))];
      if (!view || !VIEWS.test(view.kind) || !editor.soleReaderOf(between)) break;
      const rounded = new Value(between.dtype, inputOf(view).shapes);
      const hoisted = { ...node, args: node.args.with(0, inputOf(view)), outputs: [rounded] };
      editor.replace([node], { ...view, args: view.args.with(0, rounded), outputs: node.outputs });
      editor.replace([view], (node = hoisted));
    }
  }
  return editor.finish();
}

export function withArguments(
  node: Node,
  changes: Record<string, Argument>,
  output: Value = node.outputs[0],
): Node {
  const args = node.operator.parameters.map(({ name }, index) =>
    name in changes ? changes[name] : node.args[index],
  );
  return { ...node, args, outputs: [output] };
}

/** Takes activations, quantizations and one residual into the layer before them. */
export function fuseSteps(graph: Graph): Graph {
  const editor = new GraphEditor(graph);
  for (const layer of editor.nodes.filter(({ kind }) => kind.startsWith('packed_'))) {
    const [chain, steps] = [[layer], [] as Step[]];
    let [output, residual] = [layer.outputs[0], null as Value | null];
    for (let next = editor.soleReaderOf(output); next; next = editor.soleReaderOf(output)) {
      const step = stepOf(next, output);
      if (!step || (step.residual && residual)) break;
      chain.push(next);
      steps.push(step);
      [output, residual] = [next.outputs[0], step.residual ?? residual];
    }
    editor.replace(chain, withArguments(layer, { steps: encodeSteps(steps), residual }, output));
  }
  return editor.finish();
}

function isLayerNorm(node: Node | undefined): node is Node {
  return (
    node?.kind === 'layer_norm' &&
    argumentOf<number[]>(node, 'normalized_shape').length === 1 &&
    areConstant(node.args.slice(1))
  );
}

/** Whether all that read `value` are quick when its tokens, not its features, are adjacent. */
function suitsFeatureMajor(editor: GraphEditor, value: Value): boolean {
  const suits = (reader: Node): boolean =>
    /^(packed_linear|fused_attention)$/.test(reader.kind) ||
    ((VIEWS.test(reader.kind) || quantizerOf(reader) !== undefined) &&
      suitsFeatureMajor(editor, reader.outputs[0]));
  return !editor.isResult(value) && editor.readersOf(value).every(suits);
}

/** Leaves a Linear's output in the kernels' own layout where it can, and there takes in a layer norm. */
export function chooseLayouts(graph: Graph): Graph {
  const editor = new GraphEditor(graph);
  for (const layer of editor.nodes.filter(({ kind }) => kind === 'packed_linear')) {
    const next = editor.soleReaderOf(layer.outputs[0]);
    if (isLayerNorm(next) && suitsFeatureMajor(editor, next.outputs[0])) {
      const width = argumentOf<number[]>(next, 'normalized_shape');
      const vector = (name: string, fallback: typeof ones): Value =>
        constantValue(argumentOf<Value | null>(next, name)?.constant?.contiguous() ?? fallback(width));
      const norm = {
        norm_weight: vector('weight', ones),
        norm_bias: vector('bias', zeros),
        eps: argumentOf(next, 'eps'),
      };
      editor.replace([layer, next], withArguments(layer, { ...norm, feature_major: true }, next.outputs[0]));
    } else if (suitsFeatureMajor(editor, layer.outputs[0])) {
      editor.replace([layer], withArguments(layer, { feature_major: true }));
    }
  }
  return editor.finish();
}

/** Packed convolutions give planes, on which libtorch's pooling is slow. */
export function poolPlanes(graph: Graph): Graph {
  const nodes = graph.nodes.map((node) => {
    if (
      node.kind !== 'max_pool2d' ||
      inputOf(node).rank !== 4 ||
      inputOf(node).dtype !== 'float32' ||
      !isFixed(node.args)
    )
      return node;
    const [input, kernel, stride, padding, dilation, ceils] = node.args as [
      Value,
      number[],
      number[],
      number[],
      number[],
      boolean,
    ];
    if (ceils || String(pair(dilation)) !== '1,1') return node;
    const window = [kernel, toList(stride).length > 0 ? stride : kernel, padding].map(pair);
    return createNode('sparsetorch::pool_planes', [input, ...window], node.outputs[0], node.scope);
  });
  return { ...graph, nodes };
}
