// What the encoder families share.
import { Dropout, Identity } from '../../nn/activations.js';
import { gelu, silu } from '../../nn/functional.js';
import { constant_, normal_ } from '../../nn/init.js';
import { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { LayerNorm } from '../../nn/normalization.js';
import { arange, zerosLike } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { TokenLayout } from './attention.js';
import type { EncoderConfig } from './config.js';
import type { OuterLayers } from './family.js';

/** By the runtime's names for them. */
export const ACTIVATIONS: Record<'gelu' | 'gelu_tanh' | 'relu' | 'silu' | 'tanh', (x: Tensor) => Tensor> = {
  gelu: (x) => gelu(x),
  gelu_tanh: (x) => gelu(x, { approximate: 'tanh' }),
  relu: (x) => x.relu(),
  silu: (x) => silu(x),
  tanh: (x) => x.tanh(),
};

/** The function that `hidden_act` names. */
export function activationOf({ hidden_act: name }: Pick<EncoderConfig, 'hidden_act'>): (x: Tensor) => Tensor {
  return ACTIVATIONS[name === 'gelu_new' || name === 'gelu_pytorch_tanh' ? 'gelu_tanh' : name];
}

/** A Linear with normal weights and a zero bias, from and to the hidden size by default. */
export function dense(
  config: EncoderConfig,
  inputs: number = config.hidden_size,
  outputs: number = config.hidden_size,
  { bias = true }: { bias?: boolean } = {},
): Linear {
  const layer = new Linear(inputs, outputs, { bias });
  normal_(layer.weight, 0, config.initializer_range);
  if (layer.bias) constant_(layer.bias, 0);
  return layer;
}

/** A layer norm, over the hidden size by default. */
export function norm(
  config: EncoderConfig,
  width: number = config.hidden_size,
  { bias = true } = {},
): LayerNorm {
  return new LayerNorm(width, { eps: config.layer_norm_eps, bias });
}

/** A table of normal rows. */
export function embeddingTable(
  config: EncoderConfig,
  rows: number,
  width: number,
  paddingIdx?: number,
): Embedding {
  const table = new Embedding(rows, width, { paddingIdx });
  table.weight.detach().mul_(config.initializer_range);
  return table;
}

/** The width of all of a block's heads together. */
export const attentionWidthOf = (config: EncoderConfig): number =>
  config.num_attention_heads * config.head_width;

/** From token ids to the last hidden states, `[N, L, H]`. */
export interface Encoder extends Module {
  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor;
}

/** One of an encoder's repeated parts. `shared` is what the encoder works out once for all of them. */
export interface Block<Shared = undefined> extends Module {
  forward(x: Tensor, layout: TokenLayout, firstOnly?: boolean, shared?: Shared): Tensor;
}

/** From packed tokens to `[N, L, H]`; or to `[N, 1, H]`, if the layout ends on first tokens. */
export function runBlocks<Shared>(
  list: Iterable<Block<Shared>>,
  x: Tensor,
  layout: TokenLayout,
  shared?: Shared,
): Tensor {
  const blocks = [...list];
  const last = layout.endsOnFirstTokens && !(blocks.at(-1) instanceof Identity) ? blocks.pop() : undefined;
  const run = (tokens: Tensor, block: Block<Shared>): Tensor =>
    shared === undefined ? block.forward(tokens, layout) : block.forward(tokens, layout, false, shared);
  const hidden = blocks.reduce(run, x);
  return last ? last.forward(hidden, layout, true) : layout.unpack(hidden);
}

/** The names of `Embeddings`' layers, where an encoder has it as `embeddings`. */
export const EMBEDDING_LAYERS: OuterLayers = {
  words: 'embeddings.word_embeddings',
  types: 'embeddings.token_type_embeddings',
  positions: 'embeddings.position_embeddings',
  afterSum: ['embeddings.embed_proj', 'embeddings.LayerNorm'],
};

/** Which parts `Embeddings` has. */
export interface EmbeddingParts {
  hasTokenTypes: boolean;
  hasPositions?: boolean;
  /** Set where only the real tokens are numbered, from just after this padding index. */
  positionsAfter?: number;
  /** Narrower embeddings are brought to the hidden size before the norm. */
  projects?: boolean;
}

/** Each token's position. With `positionsAfter`, only real tokens are numbered, from just after that padding id. */
export function positionsOf(ids: Tensor, positionsAfter: number | undefined): Tensor {
  if (positionsAfter === undefined) return arange(ids.size(1), { device: ids.device });
  const real = ids.ne(positionsAfter).to('int64');
  return real.cumsum(1).mul(real).add(positionsAfter);
}

/** `dropout(LayerNorm(words + token types + positions))`, from ids `[N, L]` to `[N, L, H]`. */
export class Embeddings extends Module {
  word_embeddings: Embedding;
  position_embeddings: Embedding | null;
  token_type_embeddings: Embedding | null;
  embed_proj: Linear | null;
  LayerNorm: LayerNorm;
  dropout: Dropout;
  readonly positionsAfter: number | undefined;

  constructor(
    config: EncoderConfig,
    { hasTokenTypes, hasPositions = true, positionsAfter, projects }: EmbeddingParts,
  ) {
    super();
    const width = config.embedding_width;
    const table = (rows: number, paddingIdx?: number): Embedding =>
      embeddingTable(config, rows, width, paddingIdx);
    this.positionsAfter = positionsAfter;
    this.word_embeddings = table(config.vocab_size, positionsAfter ?? config.pad_token_id ?? 0);
    this.position_embeddings = hasPositions ? table(config.max_position_embeddings, positionsAfter) : null;
    this.token_type_embeddings =
      hasTokenTypes && config.type_vocab_size > 0 ? table(config.type_vocab_size) : null;
    const isProjected = projects === true && width !== config.hidden_size;
    this.embed_proj = isProjected ? dense(config, width, config.hidden_size, { bias: false }) : null;
    this.LayerNorm = norm(config, isProjected ? config.hidden_size : width);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    let x = this.word_embeddings.forward(ids);
    if (this.token_type_embeddings) x = x.add(this.token_type_embeddings.forward(typeIds ?? zerosLike(ids)));
    if (this.position_embeddings) {
      x = x.add(this.position_embeddings.forward(positionsOf(ids, this.positionsAfter)));
    }
    const packed = layout.pack(x);
    return this.dropout.forward(this.LayerNorm.forward(this.embed_proj?.forward(packed) ?? packed));
  }
}

/** Runs `layer`, a list of blocks, in order. */
export class Stack extends Module {
  constructor(readonly layer: Iterable<Block> & Module) {
    super();
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    return runBlocks(this.layer, x, layout);
  }
}
