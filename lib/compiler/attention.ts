// Finds attention, as one operator or spelt out between quantizers, and makes it one kernel.
import { argumentOf, createNode, GraphEditor, haveOneShape, inputOf } from '../graph/editor.js';
import type { Graph, Node, Value } from '../graph/graph.js';
import { type Quantizer, quantizerOf } from './steps.js';

interface Attention {
  query: Value;
  key: Value;
  value: Value;
  /** True for the keys to attend to; the others score `fill`. */
  kept: Value | null;
  fill: number;
  scale: unknown;
  quantizer?: Quantizer;
}

function fromOperator(node: Node): Attention | undefined {
  if (argumentOf(node, 'is_causal') || argumentOf(node, 'dropout_p') !== 0) return undefined;
  const [query, key, value, kept] = node.args as Value[];
  const width = query.dims[query.rank - 1];
  const scale = argumentOf(node, 'scale') ?? (typeof width === 'number' && width ** -0.5);
  return { query, key, value, kept, fill: -Infinity, scale };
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
  const [rounding, softmax, fill, scaling, scores] = [
    'fake_quantize',
    'softmax',
    'masked_fill',
    'mul',
    'matmul',
  ].map(take);
  if (!scores || !softmax || ![-1, 3].includes(argumentOf(softmax, 'dim'))) return undefined;
  const [quantizer, turn] = [quantizerOf(rounding), editor.producerOf(scores.args[1] as Value)];
  const isTurned =
    turn?.kind === 'transpose' &&
    String(
      turn.args
        .slice(1)
        .map((dim) => ((dim as number) + 4) % 4)
        .sort(),
    ) === '2,3';
  const negation = fill && editor.producerOf(fill.args[1] as Value);
  if (!isTurned || (rounding && !quantizer)) return undefined;
  if (fill && (negation?.kind !== 'logical_not' || !Number.isFinite(fill.args[2]))) return undefined;
  return {
    query: inputOf(scores),
    key: inputOf(turn),
    value: last.args[1] as Value,
    kept: negation ? inputOf(negation) : null,
    fill: (fill?.args[2] ?? 0) as number,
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

export function fuseAttention(graph: Graph): Graph {
  const editor = new GraphEditor(graph);
  for (const node of editor.nodes) {
    const found =
      node.kind === 'matmul'
        ? fromProducts(editor, node)
        : node.kind === 'scaled_dot_product_attention'
          ? fromOperator(node)
          : undefined;
    if (!found || !fitsKernel(found)) continue;
    const { query, key, value, kept, fill, scale, quantizer = [] } = found;
    const args = [query, key, value, kept, fill, scale as number, quantizer];
    editor.replace([node], createNode('sparsetorch::fused_attention', args, node.outputs[0], node.scope));
  }
  return editor.finish();
}
