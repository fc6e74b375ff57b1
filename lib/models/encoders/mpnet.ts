// MPNet (Song et al., 2020): RoBERTa's positions, and a learnt bias for each head and distance.
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import { numberIn } from '../../runtime/format/config.js';
import type { Tensor } from '../../tensor/tensor.js';
import { SelfAttention, type TokenLayout } from './attention.js';
import { BERT, BertLayer } from './bert.js';
import type { EncoderConfig } from './config.js';
import { biasOfPairs, growingBuckets } from './distances.js';
import type { EncoderFamily } from './family.js';
import { dense, Embeddings, embeddingTable, type Encoder, norm, runBlocks } from './parts.js';
import { ROBERTA } from './roberta.js';

const PADDING = 1;
/** Distances beyond this share a bucket. */
const RADIUS = 128;
/** For each direction. */
const BUCKETS = 16;

class MPNetSelfAttention extends SelfAttention {
  q: Linear;
  k: Linear;
  v: Linear;
  o: Linear;

  constructor(config: EncoderConfig) {
    super(config);
    this.q = dense(config);
    this.k = dense(config);
    this.v = dense(config);
    this.o = dense(config);
  }

  forward(x: Tensor, layout: TokenLayout, shared: Tensor): Tensor {
    const bias = (): Tensor => this.ownHeadsOf(shared);
    return this.o.forward(this.attend(x, [this.q, this.k, this.v], layout, false, { bias }));
  }
}

class MPNetAttention extends Module {
  attn: MPNetSelfAttention;
  LayerNorm: LayerNorm;
  dropout: Dropout;

  constructor(config: EncoderConfig) {
    super();
    this.attn = new MPNetSelfAttention(config);
    this.LayerNorm = norm(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(x: Tensor, layout: TokenLayout, _firstOnly?: boolean, bias?: Tensor): Tensor {
    return this.LayerNorm.forward(this.dropout.forward(this.attn.forward(x, layout, present(bias))).add(x));
  }
}

class MPNetEncoder extends Module {
  layer: ModuleList<BertLayer<Tensor>>;
  relative_attention_bias: Embedding;

  constructor(config: EncoderConfig) {
    super();
    this.layer = new ModuleList(
      range(config.num_hidden_layers).map(() => new BertLayer<Tensor>(config, new MPNetAttention(config))),
    );
    const rows = numberIn(config.stated, 'relative_attention_num_buckets') ?? 2 * BUCKETS;
    this.relative_attention_bias = embeddingTable(config, rows, config.num_attention_heads);
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const byDistance = this.relative_attention_bias.forward(growingBuckets(BUCKETS, RADIUS, x.device));
    return runBlocks(this.layer, x, layout, biasOfPairs(byDistance, layout));
  }
}

class MPNetModel extends Module implements Encoder {
  embeddings: Embeddings;
  encoder: MPNetEncoder;

  constructor(config: EncoderConfig) {
    super();
    this.embeddings = new Embeddings(config, { hasTokenTypes: false, positionsAfter: PADDING });
    this.encoder = new MPNetEncoder(config);
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.encoder.forward(this.embeddings.forward(ids, undefined, layout), layout);
  }
}

/** The MPNet family. */
export const MPNET: EncoderFamily<'mpnet'> = {
  ...ROBERTA,
  modelType: 'mpnet',
  encoderName: 'mpnet',
  title: 'MPNet',
  classPrefix: 'MPNet',
  defaults: { vocab_size: 30_527 },
  blockLayers: {
    ...BERT.blockLayers,
    query: 'attention.attn.q',
    key: 'attention.attn.k',
    value: 'attention.attn.v',
    attended: 'attention.attn.o',
    attentionNorm: 'attention.LayerNorm',
  },
  headsListedIn: 'attention.attn',
  maxTokens: (config) => config.max_position_embeddings - PADDING - 1,
  createEncoder: (config) => new MPNetModel(config),
  usesDistances: () => true,
};
