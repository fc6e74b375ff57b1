// The passes that fit a graph around its packed layers.
import { toList } from '../common/objects.js';
import { argumentOf, constantValue, createNode, GraphEditor, inputOf, isFixed } from '../graph/editor.js';
import { type Argument, type Graph, type Node, Value } from '../graph/graph.js';
import { ones, zeros } from '../tensor/create.js';
import { areConstant, pair } from './layers.js';
import { encodeSteps, quantizerOf, type Step, stepOf } from './steps.js';

const VIEWS = /^(reshape|view|transpose|permute|flatten|unflatten|contiguous)$/;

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

function withArguments(node: Node, changes: Record<string, Argument>, output: Value = node.outputs[0]): Node {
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
