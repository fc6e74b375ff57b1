import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { ModuleList } from '../../nn/containers.js';
import type { Embedding } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { RMSNorm } from '../../nn/normalization.js';
import { tidy } from '../../tensor/scope.js';
import { Tensor } from '../../tensor/tensor.js';
import { Attention, type Sequences } from './attention.js';
import { GatedMlp, MixtureOfExperts } from './feed-forward.js';
import { Parts } from './parts.js';

type FeedForward = GatedMlp | MixtureOfExperts;

class DecoderLayer extends Module {
  self_attn: Attention;
  mlp: FeedForward | null = null;
  block_sparse_moe: FeedForward | null = null;
  input_layernorm: RMSNorm;
  post_attention_layernorm: RMSNorm;
  pre_feedforward_layernorm: RMSNorm | null;
  post_feedforward_layernorm: RMSNorm | null;

  constructor(parts: Parts, index: number) {
    super();
    const {
      num_experts: experts,
      mlp_only_layers: denseLayers,
      decoder_sparse_step: step,
      intermediate_size: inner,
    } = parts.config;
    const isSparse = experts > 0 && !denseLayers.includes(index) && (index + 1) % step === 0;
    this.self_attn = parts.named(new Attention(parts, index), 'Attention');
    const feedForward = isSparse
      ? new MixtureOfExperts(parts)
      : parts.named(new GatedMlp(parts, inner), 'MLP');
    this[isSparse ? parts.family.expertsName : 'mlp'] = feedForward;
    this.input_layernorm = parts.norm();
    this.post_attention_layernorm = parts.norm();
    this.pre_feedforward_layernorm = parts.family.hasSandwichNorms ? parts.norm() : null;
    this.post_feedforward_layernorm = parts.family.hasSandwichNorms ? parts.norm() : null;
  }

  forward(x: Tensor, sequences: Sequences): Tensor {
    const feedForward = present(this.mlp ?? this.block_sparse_moe);
    // With four norms, `post_attention_layernorm` ends attention; with two, it begins the feed-forward part.
    const afterAttention = this.pre_feedforward_layernorm && this.post_attention_layernorm;
    const beforeFeedForward = this.pre_feedforward_layernorm ?? this.post_attention_layernorm;
    const residual = (
      input: Tensor,
      before: RMSNorm,
      part: Attention | FeedForward,
      after: RMSNorm | null,
    ): Tensor =>
      tidy(() => {
        const output = part.forward(before.forward(input), sequences);
        return input.add(after?.forward(output) ?? output);
      });
    const attended = residual(x, this.input_layernorm, this.self_attn, afterAttention);
    return residual(attended, beforeFeedForward, feedForward, this.post_feedforward_layernorm);
  }
}

/** A trunk's layers, and their names in it. The table of words is the first table. */
export interface TrunkLayers {
  names: { tables: string[]; blocks: string; norm: string };
  words: Embedding;
  blocks: { forward(x: Tensor, sequences: Sequences): Tensor }[];
  norm: { forward(x: Tensor): Tensor };
}

/** A language model up to its last hidden states. */
export interface Trunk extends Module {
  outline(): TrunkLayers;
  embed(ids: Tensor, sequences: Sequences): Tensor;
  forward(ids: Tensor, sequences: Sequences): Tensor;
}

/** The trunk as Llama arranges it. */
export abstract class DecoderLayers extends Module {
  embed_tokens: Embedding;
  layers: ModuleList<DecoderLayer>;
  norm: RMSNorm;
  private readonly scalesEmbeddings: boolean;

  constructor(parts: Parts) {
    super();
    this.scalesEmbeddings = parts.family.hasSandwichNorms ?? false;
    this.embed_tokens = parts.embedding();
    this.layers = new ModuleList(
      range(parts.config.num_hidden_layers).map((index) =>
        parts.named(new DecoderLayer(parts, index), 'DecoderLayer'),
      ),
    );
    this.norm = parts.norm();
  }

  /** @internal */
  outline(): TrunkLayers {
    const names = { tables: ['embed_tokens'], blocks: 'layers', norm: 'norm' };
    return { names, words: this.embed_tokens, blocks: [...this.layers], norm: this.norm };
  }

  /** @internal */
  embed(ids: Tensor): Tensor {
    const rows = this.embed_tokens.forward(ids);
    return this.scalesEmbeddings ? rows.mul(Math.sqrt(this.embed_tokens.embeddingDim)) : rows;
  }

  protected run(ids: Tensor, sequences: Sequences): Tensor {
    return this.norm.forward(
      [...this.layers].reduce((x, layer) => layer.forward(x, sequences), this.embed(ids)),
    );
  }
}
