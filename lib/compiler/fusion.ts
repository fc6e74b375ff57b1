// The passes that fit a graph around its packed layers.
import { toList } from '../common/objects.js';
import { argumentOf, constantValue, createNode, GraphEditor, inputOf, isFixed } from '../graph/editor.js';
import { type Argument, type Graph, type Node, Value } from '../graph/graph.js';
import { encodeSteps, quantizerOf, type Step } from '../graph/operators/steps.js';
import { traitsOf } from '../graph/operators/table.js';
import { ones, zeros } from '../tensor/create.js';
import { areConstant, pair } from './layers.js';

/** Swaps a quantization with each view before it, one after another. */
function hoist(editor: GraphEditor, quantization: Node): void {
  const between = inputOf(quantization);
  const view = editor.producerOf(between);
  if (!view || !traitsOf(view.kind).isView || !editor.soleReaderOf(between)) return;
  const rounded = new Value(between.dtype, inputOf(view).shapes);
  const hoisted = { ...quantization, args: quantization.args.with(0, inputOf(view)), outputs: [rounded] };
  editor.replace([quantization], {
    ...view,
    args: view.args.with(0, rounded),
    outputs: quantization.outputs,
  });
  editor.replace([view], hoisted);
  hoist(editor, hoisted);
}

/** Moves a quantization above the views before it, where a layer can take it in. */
export function hoistQuantizers(graph: Graph): Graph {
  const editor = new GraphEditor(graph);
  for (const node of editor.nodes.filter(quantizerOf)) hoist(editor, node);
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
    const chain = [layer];
    const steps: Step[] = [];
    let output = layer.outputs[0];
    let residual: Value | null = null;
    for (let next = editor.soleReaderOf(output); next; next = editor.soleReaderOf(output)) {
      const step = isFixed(next.args) ? traitsOf(next.kind).step?.(next, output) : undefined;
      if (!step || (step.residual && residual)) break;
      chain.push(next);
      steps.push(step);
      output = next.outputs[0];
      residual ??= step.residual ?? null;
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
    ((traitsOf(reader.kind).isView ?? quantizerOf(reader) !== undefined) &&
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

function asPlanePooling(node: Node): Node {
  if (node.kind !== 'max_pool2d' || !isFixed(node.args)) return node;
  const input = inputOf(node);
  const sizes = (name: string): number[] => argumentOf<number[]>(node, name);
  const isPlain = !argumentOf(node, 'ceil_mode') && String(pair(sizes('dilation'))) === '1,1';
  if (input.rank !== 4 || input.dtype !== 'float32' || !isPlain) return node;
  const kernel = pair(sizes('kernel_size'));
  const stride = toList(sizes('stride')).length > 0 ? pair(sizes('stride')) : kernel;
  const args = { input, kernel, stride, padding: pair(sizes('padding')) };
  return createNode('sparsetorch::pool_planes', args, node.outputs[0], node.scope);
}

/** Packed convolutions give planes, on which libtorch's pooling is slow. */
export function poolPlanes(graph: Graph): Graph {
  return { ...graph, nodes: graph.nodes.map(asPlanePooling) };
}
