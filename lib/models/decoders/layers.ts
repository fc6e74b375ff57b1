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
  }

  forward(x: Tensor, sequences: Sequences): Tensor {
    const attended = tidy(() => x.add(this.self_attn.forward(this.input_layernorm.forward(x), sequences)));
    const feedForward = present(this.mlp ?? this.block_sparse_moe);
    return tidy(() =>
      attended.add(feedForward.forward(this.post_attention_layernorm.forward(attended), sequences)),
    );
  }
}

/** A language model up to its last hidden states. */
export abstract class DecoderLayers extends Module {
  embed_tokens: Embedding;
  layers: ModuleList<DecoderLayer>;
  norm: RMSNorm;

  constructor(parts: Parts) {
    super();
    this.embed_tokens = parts.embedding();
    this.layers = new ModuleList(
      range(parts.config.num_hidden_layers).map((index) =>
        parts.named(new DecoderLayer(parts, index), 'DecoderLayer'),
      ),
    );
    this.norm = parts.norm();
  }

  protected run(ids: Tensor, sequences: Sequences): Tensor {
    return this.norm.forward(
      [...this.layers].reduce((x, layer) => layer.forward(x, sequences), this.embed_tokens.forward(ids)),
    );
  }
}
