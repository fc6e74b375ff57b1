// A product with a weight is a Linear, however it is spelt, and so gets the same kernels.
import { argumentOf, createNode } from '../graph/editor.js';
import { type Graph, type Node, Value, valuesIn } from '../graph/graph.js';

function asLinear(node: Node, isWeight: (value: Value) => boolean): Node[] | undefined {
  const isAddmm = node.kind === 'addmm' && argumentOf(node, 'alpha') === 1 && argumentOf(node, 'beta') === 1;
  if (!isAddmm && node.kind !== 'matmul' && node.kind !== 'mm') return undefined;
  const [input, matrix] = valuesIn(node.args).slice(-2);
  const bias = isAddmm ? argumentOf<Value>(node, 'self') : null;
  if (matrix.rank !== 2 || !isWeight(matrix) || isWeight(input) || (bias && bias.rank !== 1)) {
    return undefined;
  }
  const weight = new Value(
    matrix.dtype,
    matrix.shapes.map((shape) => shape.toReversed()),
  );
  return [
    createNode('t', { self: matrix }, weight, node.scope),
    createNode('linear', { input, weight, bias }, node.outputs[0], node.scope),
  ];
}

/** For a graph whose constants are not folded yet. */
export function withLinears(graph: Graph): Graph {
  const fromInputs = new Set(graph.inputs);
  const nodes = graph.nodes.flatMap((node) => {
    if (valuesIn(node.args).some((value) => fromInputs.has(value))) {
      for (const output of node.outputs) fromInputs.add(output);
    }
    return asLinear(node, (value) => !fromInputs.has(value)) ?? node;
  });
  return { ...graph, nodes };
}
