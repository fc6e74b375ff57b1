// The encoder of T5 (Raffel et al., 2020): norms first and without a mean, no biases, and a learnt score for each distance.
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { RMSNorm } from '../../nn/normalization.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { readConfig } from '../read-config.js';
import { SelfAttention, type TokenLayout } from './attention.js';
import type { EncoderConfig } from './config.js';
import { biasOfPairs, growingBuckets } from './distances.js';
import type { EncoderFamily } from './family.js';
import { ACTIVATIONS, attentionWidthOf, dense, embeddingTable, type Encoder, runBlocks } from './parts.js';

const ownSchema = z.object({
  relative_attention_num_buckets: setting.count.default(32),
  relative_attention_max_distance: setting.count.default(128),
  feed_forward_proj: z.enum(['relu', 'gated-gelu', 'gated-silu']).default('relu'),
});

const ACTIVATION_OF = {
  relu: ACTIVATIONS.relu,
  'gated-gelu': ACTIVATIONS.gelu_tanh,
  'gated-silu': ACTIVATIONS.silu,
};

const linear = (config: EncoderConfig, inputs: number, outputs: number): Linear =>
  dense(config, inputs, outputs, { bias: false });

const normOf = (config: EncoderConfig): RMSNorm =>
  new RMSNorm(config.hidden_size, { eps: config.layer_norm_eps });

class T5Attention extends SelfAttention {
  q: Linear;
  k: Linear;
  v: Linear;
  o: Linear;

  /** Files have the table that all blocks share in the first one. */
  constructor(
    config: EncoderConfig,
    readonly relative_attention_bias: Embedding | null,
  ) {
    super(config);
    [this.q, this.k, this.v] = range(3).map(() =>
      linear(config, config.hidden_size, attentionWidthOf(config)),
    );
    this.o = linear(config, attentionWidthOf(config), config.hidden_size);
  }

  forward(x: Tensor, layout: TokenLayout, shared: Tensor): Tensor {
    const relations = { bias: (): Tensor => this.ownHeadsOf(shared), scale: 1 };
    return this.o.forward(this.attend(x, [this.q, this.k, this.v], layout, false, relations));
  }
}

class T5DenseActDense extends Module {
  wi: Linear | null;
  wi_0: Linear | null;
  wi_1: Linear | null;
  wo: Linear;
  dropout: Dropout;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    const { feed_forward_proj: kind } = readConfig(ownSchema, config.stated);
    const expansion = (): Linear => linear(config, config.hidden_size, config.intermediate_size);
    const isGated = kind !== 'relu';
    this.wi = isGated ? null : expansion();
    this.wi_0 = isGated ? expansion() : null;
    this.wi_1 = isGated ? expansion() : null;
    this.wo = linear(config, config.intermediate_size, config.hidden_size);
    this.dropout = new Dropout(config.hidden_dropout_prob);
    this.activation = ACTIVATION_OF[kind];
  }

  forward(x: Tensor): Tensor {
    const expanded = this.activation(present(this.wi ?? this.wi_0).forward(x));
    return this.wo.forward(this.dropout.forward(this.wi_1 ? expanded.mul(this.wi_1.forward(x)) : expanded));
  }
}

/** `x + dropout(work(layer_norm(x)))`. */
class T5Residual extends Module {
  layer_norm: RMSNorm;
  dropout: Dropout;

  constructor(
    config: EncoderConfig,
    private readonly workName: string,
    work: Module,
  ) {
    super();
    this.replaceMember(workName, work);
    this.layer_norm = normOf(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(x: Tensor, ...others: unknown[]): Tensor {
    const result = this.getSubmodule(this.workName).forward(this.layer_norm.forward(x), ...others);
    return x.add(this.dropout.forward(asTensor(result)));
  }
}

class T5Block extends Module {
  layer: ModuleList<T5Residual>;

  constructor(config: EncoderConfig, distances: Embedding | null) {
    super();
    this.layer = new ModuleList([
      new T5Residual(config, 'SelfAttention', new T5Attention(config, distances)),
      new T5Residual(config, 'DenseReluDense', new T5DenseActDense(config)),
    ]);
  }

  forward(x: Tensor, layout: TokenLayout, _firstOnly?: boolean, bias?: Tensor): Tensor {
    const [attention, feedForward] = this.layer;
    return feedForward.forward(attention.forward(x, layout, bias));
  }
}

class T5Stack extends Module implements Encoder {
  embed_tokens: Embedding;
  block: ModuleList<T5Block>;
  final_layer_norm: RMSNorm;
  dropout: Dropout;
  /** The first block's, which must outlast that block's removal. */
  relative_attention_bias: Embedding;
  private readonly radius: number;

  constructor(config: EncoderConfig) {
    super();
    const own = readConfig(ownSchema, config.stated);
    const distances = embeddingTable(config, own.relative_attention_num_buckets, config.num_attention_heads);
    this.embed_tokens = embeddingTable(config, config.vocab_size, config.hidden_size);
    this.block = new ModuleList(
      range(config.num_hidden_layers).map((at) => new T5Block(config, at === 0 ? distances : null)),
    );
    this.final_layer_norm = normOf(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
    this.relative_attention_bias = distances;
    this.radius = own.relative_attention_max_distance;
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    const table = this.relative_attention_bias;
    const byDistance = table.forward(growingBuckets(table.numEmbeddings / 2, this.radius, ids.device));
    const x = this.dropout.forward(layout.pack(this.embed_tokens.forward(ids)));
    const states = runBlocks(this.block, x, layout, biasOfPairs(byDistance, layout));
    return this.dropout.forward(this.final_layer_norm.forward(states));
  }
}

/** The family of T5's encoders, which embed. A decoder in the same file is left out. */
export const T5: EncoderFamily<'encoder'> = {
  kind: 'encoder',
  modelType: 't5',
  encoderName: 'encoder',
  title: "T5's encoder",
  classPrefix: 'T5Encoder',
  configKeys: {
    hidden_size: 'd_model',
    head_width: 'd_kv',
    intermediate_size: 'd_ff',
    num_hidden_layers: 'num_layers',
    num_attention_heads: 'num_heads',
    hidden_dropout_prob: 'dropout_rate',
    attention_probs_dropout_prob: 'dropout_rate',
    layer_norm_eps: 'layer_norm_epsilon',
    max_position_embeddings: 'n_positions',
  },
  defaults: {
    vocab_size: 32_128,
    hidden_size: 512,
    head_width: 64,
    intermediate_size: 2048,
    num_hidden_layers: 6,
    num_attention_heads: 8,
    layer_norm_eps: 1e-6,
  },
  inputs: ['input_ids', 'attention_mask'],
  blocks: 'block',
  blockLayers: {
    query: 'layer.0.SelfAttention.q',
    key: 'layer.0.SelfAttention.k',
    value: 'layer.0.SelfAttention.v',
    attended: 'layer.0.SelfAttention.o',
    attentionNorm: 'layer.0.layer_norm',
    expand: 'layer.1.DenseReluDense.wi',
    gates: ['layer.1.DenseReluDense.wi_0', 'layer.1.DenseReluDense.wi_1'],
    contract: 'layer.1.DenseReluDense.wo',
    feedForwardNorm: 'layer.1.layer_norm',
    normsFirst: true,
  },
  outerLayers: { words: 'embed_tokens', afterSum: [], finalNorm: 'final_layer_norm' },
  otherNames: { 'shared.weight': 'encoder.embed_tokens.weight' },
  headsListedIn: 'layer.0.SelfAttention',
  usesDistances: () => true,
  maxTokens: (config) => config.max_position_embeddings,
  createEncoder: (config) => new T5Stack(config),
  heads: {},
};
