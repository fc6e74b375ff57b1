// Finds attention, as one operator or spelt out, and what it does to its scores before their softmax.
import { product } from '../../common/numbers.js';
import { argumentOf } from '../../graph/editor.js';
import { type Node, Value, valuesIn } from '../../graph/graph.js';
import { traitsOf } from '../../graph/operators/table.js';
import { full, where, zeros } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { NoRuntimeStepError } from '../refusal.js';
import { byDistance, penaltiesIn, trimmed } from './distances.js';
import type { Draft } from './draft.js';
import type { Trace } from './trace.js';

/** Masks and biases are worked out for so many tokens, or for more if the graph names a larger number. */
const USUAL_SPAN = 512;
const PRODUCTS = ['matmul', 'bmm'];

/** One attention of a graph. Each operand is `[..., tokens, width]`, with its heads before. */
export interface Attention {
  query: Value;
  key: Value;
  value: Value;
  /** Set if it is spelt out: its keys are transposed, and this is their product with the queries. */
  products?: Value;
  /** What goes into the softmax; or the operator's mask. */
  scores: Value | null;
  /** The operator, if it is one. */
  operator?: Node;
}

const areBothStates = (trace: Trace, node: Node): boolean =>
  PRODUCTS.includes(node.kind) && valuesIn(node.args).every((value) => trace.isState(value));

/** The nodes between a value and the products or layers before it. */
function nodesUpToProducts(trace: Trace, value: Value): Node[] {
  const isEnd = (node: Node): boolean => [...PRODUCTS, 'linear', 'gather'].includes(node.kind);
  const found = new Set<Node>();
  const visit = (own: Value): void => {
    const node = trace.isState(own) ? trace.editor.producerOf(own) : undefined;
    if (!node || found.has(node)) return;
    found.add(node);
    if (!isEnd(node)) for (const read of trace.statesReadBy(node)) visit(read);
  };
  visit(value);
  return [...found];
}

/** The attention whose result this node makes, if it is one. */
export function attentionAt(trace: Trace, node: Node): Attention | undefined {
  const [first, second, third] = valuesIn(node.args);
  if (node.kind === 'scaled_dot_product_attention') {
    return { query: first, key: second, value: third, scores: argumentOf(node, 'attn_mask'), operator: node };
  }
  if (!areBothStates(trace, node)) return undefined;
  const before = nodesUpToProducts(trace, first);
  const softmax = before.find(({ kind }) => traitsOf(kind).runsAs === 'softmax');
  const scoring = before.find((own) => areBothStates(trace, own));
  if (!softmax || !scoring) return undefined;
  const shares = softmax.outputs[0];
  const halves = full(shares.shapes[0], 0.5);
  if (
    !trace
      .run(first, undefined, new Map([[shares, halves]]))
      .eq(0.5)
      .all()
      .item()
  ) {
    return undefined;
  }
  const [query, key] = valuesIn(scoring.args);
  return { query, key, value: second, products: scoring.outputs[0], scores: valuesIn(softmax.args)[0] };
}

/** A window may be wider than the usual span, but its width then stands in the graph. */
function spanFor(trace: Trace, scores: Value, stops: readonly Value[], maxTokens: number): number {
  const numbers = trace
    .nodesBefore(scores, (value) => stops.includes(value))
    .flatMap(({ args }) => args)
    .map((arg) => (arg instanceof Value && arg.constant?.numel() === 1 ? arg.constant.item() : arg))
    .filter((arg): arg is number => Number.isInteger(arg) && Math.abs(Number(arg)) <= maxTokens);
  return Math.min(maxTokens, Math.max(USUAL_SPAN, ...numbers.map((number) => Math.abs(number) + 2)));
}

/** DeBERTa's two terms: each query's and each key's products with the buckets of their distance. */
function bucketsIn(trace: Trace, gathers: Node[], span: number, isWhole: boolean): Partial<Draft> {
  const terms = gathers.map((gather) => {
    const meeting = trace.editor.producerOf(argumentOf<Value>(gather, 'self'));
    const table = meeting && PRODUCTS.includes(meeting.kind) ? valuesIn(meeting.args)[1] : undefined;
    if (!table || trace.isState(table)) return undefined;
    const places = trace.run(argumentOf<Value>(gather, 'index'), span).reshape(-1, span, span);
    return { table: trace.run(table).flatten(0, -2), places: places.narrow(0, 0, 1) };
  });
  const [ofQueries, ofKeys] = terms;
  if (terms.length !== 2 || !ofQueries || !ofKeys?.places.transpose(1, 2).equal(ofQueries.places)) {
    throw new NoRuntimeStepError("its attention's scores have terms of an unknown kind");
  }
  const buckets = trimmed(byDistance(ofQueries.places), isWhole).flatten();
  return { buckets, bucket_keys: ofQueries.table, bucket_queries: ofKeys.table };
}

/** The keys of the attention's step that say how it scores. `scale` leaves out what was done to its operands. */
export function scoringOf(
  trace: Trace,
  { query, products, scores, operator }: Attention,
  maxTokens: number,
): Partial<Draft> & { scale: number } {
  const shape = query.shapes[0];
  const heads = product(shape.slice(0, -2));
  const causal = (operator && argumentOf<boolean>(operator, 'is_causal')) === true || undefined;
  const stated =
    (operator && argumentOf<number | null>(operator, 'scale')) ?? shape[shape.length - 1] ** -0.5;
  if (!scores) return { scale: stated, causal };
  const gathers = nodesUpToProducts(trace, scores).filter(({ kind }) => kind === 'gather');
  const terms = [...(products ? [products] : []), ...gathers.map(({ outputs }) => outputs[0])];
  const span = spanFor(trace, scores, terms, maxTokens);
  const scoresWith = (term: number, length: number): Tensor => {
    const given = terms.map((own) => [own, full([], term).expand(trace.shapeOf(own, length))] as const);
    const found = trace.run(scores, length, new Map(given));
    return found.dtype === 'bool' ? where(found, zeros([]), -Infinity) : found;
  };
  const firstOf = (values: Tensor): number => values.flatten().select(0, 0).item();
  // So large that a bias beside it costs no digits.
  const large = 2 ** 30;
  const [length] = trace.lengths;
  const scale = products ? firstOf(scoresWith(large, length)) / large / terms.length : stated;
  return untracked(() => {
    const added = scoresWith(0, span);
    const penalties = added.ne(0).any().item()
      ? penaltiesIn(
          added.expand(...added.shape.slice(0, -2), span, span).reshape(-1, span, span),
          heads,
          span === maxTokens,
        )
      : {};
    const buckets = gathers.length > 0 ? bucketsIn(trace, gathers, span, span === maxTokens) : {};
    return { ...penalties, ...buckets, ...(causal && { causal }), scale };
  });
}
