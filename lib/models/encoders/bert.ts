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
import {
  activationOf,
  ACTIVATIONS,
  attentionWidthOf,
  type Block,
  dense,
  EMBEDDING_LAYERS,
  Embeddings,
  type Encoder,
  norm,
  Stack,
} from './parts.js';

/** BERT's own attention, with no relations between places. */
export class BertSelfAttention extends SelfAttention {
  query: Linear;
  key: Linear;
  value: Linear;

  constructor(config: EncoderConfig) {
    super(config);
    this.query = dense(config);
    this.key = dense(config);
    this.value = dense(config);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    return this.attend(x, [this.query, this.key, this.value], layout, firstOnly);
  }
}

/** `LayerNorm(dropout(dense(x)) + residual)`. */
export class BertOutput extends Module {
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

/** Self-attention called `self`, and its output. */
export class BertAttention<Shared> extends Module {
  output: BertOutput;

  constructor(
    config: EncoderConfig,
    readonly self: Block<Shared>,
  ) {
    super();
    this.output = new BertOutput(config, attentionWidthOf(config));
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false, shared?: Shared): Tensor {
    return this.output.forward(
      this.self.forward(x, layout, firstOnly, shared),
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
/** What a classifier makes of the first token. */
export class BertPooler extends DenseThen {}

/** Any attention with its residual and norm, then BERT's feed-forward layers. */
export class BertLayer<Shared = undefined> extends Module {
  intermediate: BertIntermediate;
  output: BertOutput;

  constructor(
    config: EncoderConfig,
    readonly attention: Block<Shared>,
  ) {
    super();
    this.intermediate = new BertIntermediate(
      dense(config, config.hidden_size, config.intermediate_size),
      activationOf(config),
    );
    this.output = new BertOutput(config, config.intermediate_size);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly?: boolean, shared?: Shared): Tensor {
    const attended = this.attention.forward(x, layout, firstOnly, shared);
    return this.output.forward(this.intermediate.forward(attended), attended);
  }
}

/** Embeddings, then blocks of attention and feed-forward layers, each followed by a layer norm. */
export class BertModel extends Module implements Encoder {
  embeddings: Embeddings;
  /** For embeddings that are narrower than the blocks. */
  embeddings_project: Linear | null;
  encoder: Stack;
  /** Applied by the head that wants it. */
  pooler: BertPooler | null;

  constructor(
    config: EncoderConfig,
    { hasPooler = false, positionsAfter }: { hasPooler?: boolean; positionsAfter?: number },
  ) {
    super();
    this.embeddings = new Embeddings(config, { hasTokenTypes: true, positionsAfter });
    this.embeddings_project =
      config.embedding_width === config.hidden_size ? null : dense(config, config.embedding_width);
    const block = (): BertLayer =>
      new BertLayer(config, new BertAttention(config, new BertSelfAttention(config)));
    this.encoder = new Stack(new ModuleList(range(config.num_hidden_layers).map(block)));
    this.pooler = hasPooler ? new BertPooler(dense(config), ACTIVATIONS.tanh) : null;
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    const x = this.embeddings.forward(ids, typeIds, layout);
    return this.encoder.forward(this.embeddings_project?.forward(x) ?? x, layout);
  }
}

/** The BERT family. */
export const BERT: EncoderFamily<'bert'> = {
  kind: 'encoder',
  modelType: 'bert',
  encoderName: 'bert',
  title: 'BERT',
  classPrefix: 'Bert',
  inputs: ['input_ids', 'attention_mask', 'token_type_ids'],
  blocks: 'encoder.layer',
  blockLayers: {
    query: 'attention.self.query',
    key: 'attention.self.key',
    value: 'attention.self.value',
    attended: 'attention.output.dense',
    attentionNorm: 'attention.output.LayerNorm',
    expand: 'intermediate.dense',
    contract: 'output.dense',
    feedForwardNorm: 'output.LayerNorm',
  },
  outerLayers: EMBEDDING_LAYERS,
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
