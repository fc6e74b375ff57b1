// Finds attention, as one operator or spelt out between quantizers, and makes it one kernel.
import { argumentOf, createNode, GraphEditor, haveOneShape, inputOf } from '../graph/editor.js';
import { type Argument, type Graph, type Node, Value, valuesIn, withoutDeadNodes } from '../graph/graph.js';
import { type Quantizer, quantizerOf } from '../graph/operators/edges.js';

interface Attention {
  query: Value;
  key: Value;
  value: Value;
  /** True for the keys to attend to; the others score `fill`. */
  kept: Value | null;
  fill: number;
  scale: Argument;
  quantizer?: Quantizer;
  /** Makes `key`, where the graph has only its transpose. */
  turning?: Node;
}

function fromOperator(node: Node): Attention | undefined {
  if (argumentOf(node, 'is_causal') || argumentOf(node, 'dropout_p') !== 0) return undefined;
  const [query, key, value, kept = null] = valuesIn(node.args);
  const width = query.dims[query.rank - 1];
  const scale = argumentOf(node, 'scale') ?? (typeof width === 'number' && width ** -0.5);
  return { query, key, value, kept, fill: -Infinity, scale };
}

function turnedBack(turned: Value, scope: string): Node {
  const shapes = turned.shapes.map((shape) => [...shape.slice(0, -2), ...shape.slice(-2).reverse()]);
  const node = createNode(
    'transpose.int',
    { self: turned, dim0: -2, dim1: -1 },
    new Value(turned.dtype, shapes),
    scope,
  );
  return { ...node, kind: 'transpose' };
}

/** `quantize(softmax(fill(query @ key.T * scale))) @ value`, read backwards from its last product. */
function fromProducts(editor: GraphEditor, last: Node): Attention | undefined {
  let cursor = inputOf(last);
  const take = (kind: string): Node | undefined => {
    const node = editor.producerOf(cursor);
    if (node?.kind !== kind || !editor.soleReaderOf(cursor)) return undefined;
    cursor = inputOf(node);
    return node;
  };
  const rounding = take('fake_quantize');
  const softmax = take('softmax');
  const fill = take('masked_fill');
  const scaling = take('mul');
  const scores = take('matmul');
  if (!scores || !softmax || ![-1, 3].includes(argumentOf(softmax, 'dim'))) return undefined;
  const quantizer = quantizerOf(rounding);
  const turning = turnedBack(argumentOf<Value>(scores, 'other'), scores.scope);
  const negation = fill && editor.producerOf(argumentOf<Value>(fill, 'mask'));
  if (rounding && !quantizer) return undefined;
  if (fill && (negation?.kind !== 'logical_not' || !Number.isFinite(fill.args[2]))) return undefined;
  return {
    query: inputOf(scores),
    key: turning.outputs[0],
    turning,
    value: argumentOf<Value>(last, 'other'),
    kept: negation ? inputOf(negation) : null,
    fill: Number(fill?.args[2] ?? 0),
    scale: scaling?.args[1] ?? 1,
    quantizer,
  };
}

function fitsKernel({ query, key, value, kept, scale }: Attention): boolean {
  const sharesHeads = query.shapes.every(
    (shape, run) => String(shape.slice(0, 2)) === String(key.shapes[run].slice(0, 2)),
  );
  const masksKeys =
    !kept || (kept.dtype === 'bool' && kept.rank === 4 && kept.dims[1] === 1 && kept.dims[2] === 1);
  const areHeads = [query, key].every(({ rank, dtype }) => rank === 4 && dtype === 'float32');
  return areHeads && sharesHeads && haveOneShape(key, value) && masksKeys && typeof scale === 'number';
}

function attentionEndingAt(editor: GraphEditor, node: Node): Attention | undefined {
  if (node.kind === 'matmul') return fromProducts(editor, node);
  return node.kind === 'scaled_dot_product_attention' ? fromOperator(node) : undefined;
}

/** Replaces each attention that the kernel can take. */
export function fuseAttention(graph: Graph): Graph {
  const editor = new GraphEditor(graph);
  const nodes = graph.nodes.flatMap((node) => {
    const found = attentionEndingAt(editor, node);
    if (!found || !fitsKernel(found)) return node;
    const { query, key, value, kept, fill, scale, quantizer = [], turning = [] } = found;
    const args = { query, key, value, kept_keys: kept, fill, scale, weight_quantizer: quantizer };
    return [turning, createNode('sparsetorch::fused_attention', args, node.outputs[0], node.scope)].flat();
  });
  return withoutDeadNodes({ ...graph, nodes });
}
