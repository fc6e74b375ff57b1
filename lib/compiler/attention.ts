// Finds attention, as one operator or spelt out between quantizers, and makes it one kernel.
import { argumentOf, createNode, GraphEditor, haveOneShape, inputOf } from '../graph/editor.js';
import { type Argument, type Graph, type Node, Value, valuesIn, withoutDeadNodes } from '../graph/graph.js';
import { quantizerOf } from '../graph/operators/post-ops.js';
import { traitsOf } from '../graph/operators/table.js';
import type { Quantizer } from '../runtime/format/steps.js';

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

/** The number that a node multiplies its first argument by, if that is all that it does. */
function factorOf(node: Node | undefined): number | undefined {
  const [, other, rounding] = node?.args ?? [];
  const number = other instanceof Value && other.constant?.numel() === 1 ? other.constant.item() : other;
  if (typeof number !== 'number' || rounding) return undefined;
  if (node?.kind === 'div') return 1 / number;
  return node?.kind === 'mul' ? number : undefined;
}

/** A value before it was scaled, if it was, and the factor. */
function unscaled(editor: GraphEditor, value: Value): [Value, number] {
  const maker = editor.producerOf(value);
  const factor = factorOf(maker);
  return maker && factor !== undefined && haveOneShape(inputOf(maker), value)
    ? [inputOf(maker), factor]
    : [value, 1];
}

/** The keys, where ONNX's exporter has transposed them with their heads and their batch as one dimension. */
function beforeTurning(editor: GraphEditor, turned: Value): Value | undefined {
  const back = editor.producerOf(turned);
  const swap = back?.kind === 'reshape' ? editor.producerOf(inputOf(back)) : undefined;
  const merge =
    swap?.kind === 'permute' &&
    Array.isArray(swap.args[1]) &&
    swap.args[1].every((dim, at) => dim === [0, 2, 1][at])
      ? editor.producerOf(inputOf(swap))
      : undefined;
  const keys = merge?.kind === 'reshape' ? inputOf(merge) : undefined;
  const fits = keys?.shapes.every((shape, run) => {
    const [batch, heads, tokens, width] = shape;
    return (
      String([batch, heads, width, tokens]) === String(turned.shapes[run]) &&
      String(merge?.outputs[0].shapes[run].slice(1)) === String(shape.slice(2))
    );
  });
  return fits ? keys : undefined;
}

/** The shares before `where(isnan(shares), 0, shares)`, which changes nothing where no key is masked. */
function unguarded(editor: GraphEditor, value: Value): Value {
  const choice = editor.producerOf(value);
  const test = choice?.kind === 'where' ? editor.producerOf(inputOf(choice)) : undefined;
  return test?.kind === 'isnan' && inputOf(test) === choice?.args[2] ? inputOf(test) : value;
}

/** `quantize(softmax(fill(query @ key.T * scale))) @ value`, read backwards from its last product. */
function fromProducts(editor: GraphEditor, last: Node): Attention | undefined {
  let cursor = unguarded(editor, inputOf(last));
  const isGuarded = cursor !== inputOf(last);
  const take = (wanted: (node: Node) => boolean): Node | undefined => {
    const node = editor.producerOf(cursor);
    if (!node || !wanted(node) || !(editor.soleReaderOf(cursor) ?? (isGuarded && node.kind === 'softmax'))) {
      return undefined;
    }
    cursor = inputOf(node);
    return node;
  };
  const takeKind = (kind: string): Node | undefined => take((node) => node.kind === kind);
  const changesNothing = (node: Node): boolean =>
    traitsOf(node.kind).runsAs === 'identity' &&
    !argumentOf(node, 'train') &&
    inputOf(node).dtype === node.outputs[0].dtype;
  while (take(changesNothing));
  const rounding = takeKind('fake_quantize');
  const softmax = takeKind('softmax');
  const fill = takeKind('masked_fill');
  const scaling = take((node) => factorOf(node) !== undefined);
  const scores = takeKind('matmul');
  if (!scores || !softmax || ![-1, 3].includes(argumentOf(softmax, 'dim'))) return undefined;
  const quantizer = quantizerOf(rounding);
  const [query, queryFactor] = unscaled(editor, inputOf(scores));
  const [turnedKey, keyFactor] = unscaled(editor, argumentOf<Value>(scores, 'other'));
  const turning = turnedBack(turnedKey, scores.scope);
  const negation = fill && editor.producerOf(argumentOf<Value>(fill, 'mask'));
  if (rounding && !quantizer) return undefined;
  if (fill && (negation?.kind !== 'logical_not' || !Number.isFinite(fill.args[2]))) return undefined;
  return {
    query,
    key: beforeTurning(editor, turnedKey) ?? turning.outputs[0],
    turning,
    value: argumentOf<Value>(last, 'other'),
    kept: negation ? inputOf(negation) : null,
    fill: Number(fill?.args[2] ?? 0),
    scale: (factorOf(scaling) ?? 1) * queryFactor * keyFactor,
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
