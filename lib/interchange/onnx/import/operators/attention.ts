// Attention: ONNX's own, and the forms that ONNX Runtime's optimizer writes.
import { InputError } from '../../../../common/errors.js';
import { embedding } from '../../../../nn/functional.js';
import { arange, cat, onesLike, stack, tensor, where } from '../../../../tensor/create.js';
import { call } from '../../../../tensor/dispatch.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import type { ImportedNode } from '../node.js';
import type { Operator, Operators, Optional } from './operator.js';
import { padded } from './windows.js';

/** From `[batch, tokens, heads * width]` to `[batch, heads, tokens, width]`, and back. */
const splitHeads = (x: Tensor, heads: number): Tensor =>
  x.reshape(x.size(0), x.size(1), heads, -1).transpose(1, 2);
const joinHeads = (x: Tensor): Tensor => x.transpose(1, 2).flatten(2);

/** A mask as what it adds to the scores. */
const asPenalty = (mask: Tensor, like: Tensor): Tensor =>
  (mask.dtype === 'bool' ? where(mask, 0, -Infinity) : mask).to(like.dtype);

/** The one mask that does what all of these do. */
function joinedMasks(masks: Optional[], like: Tensor): Optional {
  const given = masks.filter((mask) => mask !== undefined);
  return given.length < 2
    ? given.at(0)
    : given.map((mask) => asPenalty(mask, like)).reduce((a, b) => a.add(b));
}

/** Query i sees the keys up to `i + offset`. */
function causalMask(query: Tensor, key: Tensor, offset: Tensor | number): Tensor {
  return arange(key.size(2)).le(arange(query.size(2)).unsqueeze(1).add(offset));
}

const attention: Operator = (
  node,
  q,
  k,
  v,
  mask: Optional,
  pastKey: Optional,
  pastValue: Optional,
  lengths: Optional,
) => {
  const asHeads = (x: Tensor, count: string): Tensor =>
    x.ndim === 3 ? splitHeads(x, node.number(count)) : x;
  const query = asHeads(q, 'q_num_heads');
  const present = [
    [pastKey, k],
    [pastValue, v],
  ].map(([past, own]) => {
    const heads = asHeads(own as Tensor, 'kv_num_heads');
    return past ? cat([past, heads], 2) : heads;
  });
  const [key, value] = present.map((own) =>
    own.size(1) === query.size(1) ? own : own.repeatInterleave(query.size(1) / own.size(1), 1),
  );
  const ends = lengths?.reshape(-1, 1, 1, 1);
  const offset = ends?.sub(query.size(2)) ?? tensor(pastKey?.size(2) ?? 0, { dtype: 'int64' });
  const [before, after] = ['left', 'right'].map((side) => node.number(`${side}_window_size`, -1));
  const masks = [
    before < 0 ? undefined : causalMask(query, key, offset.sub(before + 1)).logicalNot(),
    after < 0 ? undefined : causalMask(query, key, offset.add(after)),
    mask && padded(mask, [[0, key.size(2) - mask.size(-1)]], mask.dtype === 'bool' ? 0 : -Infinity),
    node.flag('is_causal') ? causalMask(query, key, ends ? offset : (pastKey?.size(2) ?? 0)) : undefined,
    ends && arange(key.size(2)).lt(ends),
  ];
  const joined = joinedMasks(masks, query);
  const scale = node.number('scale', query.size(3) ** -0.5);
  const cap = node.number('softcap', 0);
  const shaped = (output: Tensor): Tensor => (q.ndim === 3 ? joinHeads(output) : output);
  if (cap === 0 && !node.outputs[3]) {
    return [
      shaped(call('scaled_dot_product_attention', query, key, value, joined, 0, false, scale)),
      ...present,
    ];
  }
  const scores = query.matmul(key.transpose(2, 3)).mul(scale);
  const capped = cap > 0 ? scores.div(cap).tanh().mul(cap) : scores;
  const masked = joined ? capped.add(asPenalty(joined, query)) : capped;
  const shares = call('_safe_softmax', masked, -1);
  return [
    shaped(shares.matmul(value)),
    ...present,
    [scores, capped, masked, shares][node.number('qk_matmul_output_mode', 0)],
  ];
};

const rotaryEmbedding: Operator = (node, given, cosines, sines, positions: Optional) => {
  const x = given.ndim === 3 ? splitHeads(given, node.number('num_heads')) : given;
  const width = node.number('rotary_embedding_dim', 0) || x.size(3);
  const [cos, sin] = [cosines, sines].map((table) =>
    (positions ? embedding(positions, table) : table).unsqueeze(1),
  );
  const turning = x.slice(3, 0, width);
  const isInterleaved = node.flag('interleaved');
  const [a, b] = isInterleaved
    ? [0, 1].map((first) => turning.slice(3, first, width, 2))
    : turning.chunk(2, 3);
  const pair = [a.mul(cos).sub(b.mul(sin)), a.mul(sin).add(b.mul(cos))];
  const turned = cat([isInterleaved ? stack(pair, 4).flatten(3) : cat(pair, 3), x.slice(3, width)], 3);
  return given.ndim === 3 ? joinHeads(turned) : turned;
};

/** ONNX Runtime's masks: each sequence's length, or a flag for each key, or for each query and key. */
function keptKeys(mask: Tensor, key: Tensor): Tensor {
  if (mask.ndim === 1 && mask.size(0) !== key.size(0)) {
    throw new InputError('padding on the left is not supported.');
  }
  const kept = mask.ndim === 1 ? arange(key.size(2)).lt(mask.unsqueeze(1)) : mask.ne(0);
  return kept.ndim === 2 ? kept.unsqueeze(1).unsqueeze(1) : kept.unsqueeze(1);
}

function fusedAttention(node: ImportedNode, parts: Tensor[], mask: Optional, bias: Optional): Tensor {
  const [query, key, value] = parts.map((part) =>
    part.ndim === 3 ? splitHeads(part, node.number('num_heads')) : part,
  );
  const masks = [
    mask && keptKeys(mask, key),
    bias,
    node.flag('unidirectional') ? causalMask(query, key, 0) : undefined,
  ];
  const scale = node.number('scale', 0) || undefined;
  return joinHeads(
    call('scaled_dot_product_attention', query, key, value, joinedMasks(masks, query), 0, false, scale),
  );
}

const multiHeadAttention: Operator = (
  node,
  query,
  key: Optional,
  value: Optional,
  bias: Optional,
  mask: Optional,
  scoreBias: Optional,
  past: Optional,
) => {
  if (!key || !value || past || node.outputs.slice(1).some(Boolean)) {
    throw new InputError('packed inputs and caches are not supported.');
  }
  const parts = [query, key, value];
  const biases = bias?.split(
    parts.map((part) => (part.ndim === 3 ? part.size(2) : part.size(1) * part.size(3))),
  );
  return fusedAttention(
    node,
    parts.map((part, at) => (biases && part.ndim === 3 ? part.add(biases[at]) : part)),
    mask,
    scoreBias,
  );
};

/** Attention, and what ONNX Runtime's fused embeddings need beside it. */
export const ATTENTION_OPERATORS: Operators = {
  Attention: attention,
  RotaryEmbedding: rotaryEmbedding,
  'com.microsoft.MultiHeadAttention': multiHeadAttention,
  PackedAttention(node, projected, mask: Optional, bias: Optional) {
    const parts = node.has('qkv_hidden_sizes')
      ? projected.split(node.numbers('qkv_hidden_sizes'), 2)
      : projected.chunk(3, 2);
    return fusedAttention(node, parts, mask, bias);
  },
  Positions: (_, ids) => arange(ids.size(1), { device: ids.device }),
  Lengths: (_, ids, mask: Optional) => (mask ?? onesLike(ids)).sum(1).to('int32'),
};
