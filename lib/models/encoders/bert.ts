// BERT (Devlin et al., 2019), with Hugging Face's names.
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import type { Tensor } from '../../tensor/tensor.js';
import { SelfAttention, type TokenLayout } from './attention.js';
import type { EncoderConfig } from './config.js';
import type { EncoderFamily } from './family.js';
import { firstToken, labelHead, spanHead, vocabularyHead } from './heads.js';
import { activationOf, ACTIVATIONS, dense, Embeddings, type Encoder, norm, Stack } from './parts.js';

class BertSelfAttention extends SelfAttention {
  query: Linear;
  key: Linear;
  value: Linear;

  constructor(config: EncoderConfig) {
    super(config.num_attention_heads, config.attention_probs_dropout_prob);
    this.query = dense(config);
    this.key = dense(config);
    this.value = dense(config);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    return this.attend(x, [this.query, this.key, this.value], layout, firstOnly);
  }
}

class BertOutput extends Module {
  dense: Linear;
  LayerNorm: LayerNorm;
  dropout: Dropout;

  constructor(config: EncoderConfig, inputs: number) {
    super();
    this.dense = dense(config, inputs);
    this.LayerNorm = norm(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(x: Tensor, residual: Tensor): Tensor {
    return this.LayerNorm.forward(this.dropout.forward(this.dense.forward(x)).add(residual));
  }
}

class BertAttention extends Module {
  self: BertSelfAttention;
  output: BertOutput;

  constructor(config: EncoderConfig) {
    super();
    this.self = new BertSelfAttention(config);
    this.output = new BertOutput(config, config.hidden_size);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    return this.output.forward(
      this.self.forward(x, layout, firstOnly),
      firstOnly ? layout.firstTokens(x) : x,
    );
  }
}

/** A Linear called `dense`, and a function after it. */
export class DenseThen extends Module {
  constructor(
    readonly dense: Linear,
    readonly activation: (x: Tensor) => Tensor,
  ) {
    super();
  }

  forward(x: Tensor): Tensor {
    return this.activation(this.dense.forward(x));
  }
}

class BertIntermediate extends DenseThen {}
class BertPooler extends DenseThen {}

class BertLayer extends Module {
  attention: BertAttention;
  intermediate: BertIntermediate;
  output: BertOutput;

  constructor(config: EncoderConfig) {
    super();
    this.attention = new BertAttention(config);
    this.intermediate = new BertIntermediate(
      dense(config, config.hidden_size, config.intermediate_size),
      activationOf(config),
    );
    this.output = new BertOutput(config, config.intermediate_size);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly?: boolean): Tensor {
    const attended = this.attention.forward(x, layout, firstOnly);
    return this.output.forward(this.intermediate.forward(attended), attended);
  }
}

/** Embeddings, then blocks of attention and feed-forward layers, each followed by a layer norm. */
export class BertModel extends Module implements Encoder {
  embeddings: Embeddings;
  encoder: Stack;
  /** Applied by the head that wants it. */
  pooler: BertPooler | null;

  constructor(
    config: EncoderConfig,
    { hasPooler = false, positionsAfter }: { hasPooler?: boolean; positionsAfter?: number },
  ) {
    super();
    this.embeddings = new Embeddings(config, { hasTokenTypes: true, positionsAfter });
    this.encoder = new Stack(
      new ModuleList(range(config.num_hidden_layers).map(() => new BertLayer(config))),
    );
    this.pooler = hasPooler ? new BertPooler(dense(config), ACTIVATIONS.tanh) : null;
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.encoder.forward(this.embeddings.forward(ids, typeIds, layout), layout);
  }
}

/** The BERT family. */
export const BERT: EncoderFamily<'bert'> = {
  kind: 'encoder',
  modelType: 'bert',
  title: 'BERT',
  classPrefix: 'Bert',
  inputs: ['input_ids', 'attention_mask', 'token_type_ids'],
  blocks: 'encoder.layer',
  blockLayers: {
    query: 'attention.self.query',
    key: 'attention.self.key',
    value: 'attention.self.value',
    attended: 'attention.output.dense',
    attendedNorm: 'attention.output.LayerNorm',
    expand: 'intermediate.dense',
    contract: 'output.dense',
    outputNorm: 'output.LayerNorm',
  },
  maxTokens: (config) => config.max_position_embeddings,
  createEncoder: (config, task) =>
    new BertModel(config, { hasPooler: !task || task === 'text-classification' }),
  heads: {
    'text-classification': (config, labelCount) => [
      firstToken,
      'bert.pooler',
      ...labelHead(config, labelCount),
    ],
    'token-classification': labelHead,
    'question-answering': (config) => spanHead(config, 0),
    'masked-language-modeling': (config) =>
      vocabularyHead(config, {
        transform: 'cls.predictions.transform.dense',
        norm: 'cls.predictions.transform.LayerNorm',
        decoder: 'cls.predictions.decoder',
      }),
  },
};
