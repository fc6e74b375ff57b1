// What the encoder families share.
import { InputError } from '../../common/errors.js';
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

/** By the runtime's names for them. */
export const ACTIVATIONS: Record<'gelu' | 'gelu_tanh' | 'relu' | 'silu' | 'tanh', (x: Tensor) => Tensor> = {
  gelu: (x) => gelu(x),
  gelu_tanh: (x) => gelu(x, { approximate: 'tanh' }),
  relu: (x) => x.relu(),
  silu: (x) => silu(x),
  tanh: (x) => x.tanh(),
};

/** The function that `hidden_act` names. */
export function activationOf({ hidden_act: name }: EncoderConfig): (x: Tensor) => Tensor {
  return ACTIVATIONS[name === 'gelu_new' || name === 'gelu_pytorch_tanh' ? 'gelu_tanh' : name];
}

/** A Linear with normal weights and a zero bias, from and to the hidden size by default. */
export function dense(
  config: EncoderConfig,
  inputs: number = config.hidden_size,
  outputs: number = config.hidden_size,
): Linear {
  const layer = new Linear(inputs, outputs);
  normal_(layer.weight, 0, config.initializer_range);
  if (layer.bias) constant_(layer.bias, 0);
  return layer;
}

/** A layer norm over the hidden size. */
export function norm(config: EncoderConfig): LayerNorm {
  return new LayerNorm(config.hidden_size, { eps: config.layer_norm_eps });
}

/** From token ids to the last hidden states, `[N, L, H]`. */
export interface Encoder extends Module {
  embeddings: Embeddings;
  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor;
}

/** `dropout(LayerNorm(words + token types + positions))`, from ids `[N, L]` to `[N, L, H]`. */
export class Embeddings extends Module {
  word_embeddings: Embedding;
  position_embeddings: Embedding;
  token_type_embeddings: Embedding | null;
  LayerNorm: LayerNorm;
  dropout: Dropout;
  /** Set where only the real tokens are numbered, from just after this padding index. */
  readonly positionsAfter: number | undefined;

  constructor(config: EncoderConfig, options: { hasTokenTypes: boolean; positionsAfter?: number }) {
    super();
    const table = (rows: number, paddingIdx?: number): Embedding => {
      const embedding = new Embedding(rows, config.hidden_size, { paddingIdx });
      embedding.weight.detach().mul_(config.initializer_range);
      return embedding;
    };
    this.positionsAfter = options.positionsAfter;
    this.word_embeddings = table(config.vocab_size, this.positionsAfter ?? config.pad_token_id ?? 0);
    this.position_embeddings = table(config.max_position_embeddings, this.positionsAfter);
    this.token_type_embeddings = options.hasTokenTypes ? table(config.type_vocab_size) : null;
    this.LayerNorm = norm(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  private positions(ids: Tensor): Tensor {
    const most = this.position_embeddings.numEmbeddings - (this.positionsAfter ?? -1) - 1;
    if (ids.size(1) > most) {
      throw new InputError(
        `The model takes at most ${most} tokens, but got ${ids.size(1)}. Truncate the text.`,
      );
    }
    if (this.positionsAfter === undefined) return arange(ids.size(1), { device: ids.device });
    const real = ids.ne(this.positionsAfter).to('int64');
    return real.cumsum(1).mul(real).add(this.positionsAfter);
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    let x = this.word_embeddings.forward(ids);
    if (this.token_type_embeddings) x = x.add(this.token_type_embeddings.forward(typeIds ?? zerosLike(ids)));
    x = x.add(this.position_embeddings.forward(this.positions(ids)));
    return this.dropout.forward(this.LayerNorm.forward(layout.pack(x)));
  }
}

/** Runs `layer`, a list of blocks, in order. */
export class Stack extends Module {
  constructor(
    readonly layer: Iterable<{ forward(x: Tensor, layout: TokenLayout, firstOnly?: boolean): Tensor }> &
      Module,
  ) {
    super();
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const blocks = [...this.layer];
    const last = layout.endsOnFirstTokens && !(blocks.at(-1) instanceof Identity) ? blocks.pop() : undefined;
    const hidden = blocks.reduce((tokens, block) => block.forward(tokens, layout), x);
    return last ? last.forward(hidden, layout, true) : layout.unpack(hidden);
  }
}
