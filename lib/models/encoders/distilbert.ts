// DistilBERT (Sanh et al., 2019), with Hugging Face's names.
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
  dense,
  EMBEDDING_LAYERS,
  Embeddings,
  type Encoder,
  norm,
  Stack,
} from './parts.js';

class MultiHeadSelfAttention extends SelfAttention {
  q_lin: Linear;
  k_lin: Linear;
  v_lin: Linear;
  out_lin: Linear;

  constructor(config: EncoderConfig) {
    super(config);
    this.q_lin = dense(config);
    this.k_lin = dense(config);
    this.v_lin = dense(config);
    this.out_lin = dense(config);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    return this.out_lin.forward(this.attend(x, [this.q_lin, this.k_lin, this.v_lin], layout, firstOnly));
  }
}

class FFN extends Module {
  lin1: Linear;
  lin2: Linear;
  dropout: Dropout;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    this.lin1 = dense(config, config.hidden_size, config.intermediate_size);
    this.lin2 = dense(config, config.intermediate_size);
    this.dropout = new Dropout(config.hidden_dropout_prob);
    this.activation = activationOf(config);
  }

  forward(x: Tensor): Tensor {
    return this.dropout.forward(this.lin2.forward(this.activation(this.lin1.forward(x))));
  }
}

class TransformerBlock extends Module {
  attention: MultiHeadSelfAttention;
  sa_layer_norm: LayerNorm;
  ffn: FFN;
  output_layer_norm: LayerNorm;

  constructor(config: EncoderConfig) {
    super();
    this.attention = new MultiHeadSelfAttention(config);
    this.sa_layer_norm = norm(config);
    this.ffn = new FFN(config);
    this.output_layer_norm = norm(config);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    const attended = this.sa_layer_norm.forward(
      this.attention.forward(x, layout, firstOnly).add(firstOnly ? layout.firstTokens(x) : x),
    );
    return this.output_layer_norm.forward(this.ffn.forward(attended).add(attended));
  }
}

class DistilBertModel extends Module implements Encoder {
  embeddings: Embeddings;
  transformer: Stack;

  constructor(config: EncoderConfig) {
    super();
    this.embeddings = new Embeddings(config, { hasTokenTypes: false });
    this.transformer = new Stack(
      new ModuleList(range(config.num_hidden_layers).map(() => new TransformerBlock(config))),
    );
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.transformer.forward(this.embeddings.forward(ids, undefined, layout), layout);
  }
}

/** The DistilBERT family. */
export const DISTILBERT: EncoderFamily<'distilbert'> = {
  kind: 'encoder',
  modelType: 'distilbert',
  encoderName: 'distilbert',
  title: 'DistilBERT',
  classPrefix: 'DistilBert',
  configKeys: {
    hidden_size: 'dim',
    num_hidden_layers: 'n_layers',
    num_attention_heads: 'n_heads',
    intermediate_size: 'hidden_dim',
    hidden_act: 'activation',
    hidden_dropout_prob: 'dropout',
    attention_probs_dropout_prob: 'attention_dropout',
  },
  inputs: ['input_ids', 'attention_mask'],
  blocks: 'transformer.layer',
  blockLayers: {
    query: 'attention.q_lin',
    key: 'attention.k_lin',
    value: 'attention.v_lin',
    attended: 'attention.out_lin',
    attentionNorm: 'sa_layer_norm',
    expand: 'ffn.lin1',
    contract: 'ffn.lin2',
    feedForwardNorm: 'output_layer_norm',
  },
  outerLayers: EMBEDDING_LAYERS,
  maxTokens: (config) => config.max_position_embeddings,
  createEncoder: (config) => new DistilBertModel(config),
  heads: {
    'text-classification': (config, labelCount) => [
      firstToken,
      ['pre_classifier', dense(config)],
      ACTIVATIONS.relu,
      ['dropout', new Dropout(config.seq_classif_dropout)],
      ['classifier', dense(config, config.hidden_size, labelCount)],
    ],
    'token-classification': labelHead,
    'question-answering': (config) => spanHead(config, config.qa_dropout),
    'masked-language-modeling': (config) =>
      vocabularyHead(config, {
        transform: 'vocab_transform',
        norm: 'vocab_layer_norm',
        decoder: 'vocab_projector',
      }),
  },
};
