// ALBERT (Lan et al., 2020): narrow embeddings, and one block's weights for many blocks.
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import type { Tensor } from '../../tensor/tensor.js';
import { readConfig } from '../read-config.js';
import type { TokenLayout } from './attention.js';
import { BERT, BertSelfAttention } from './bert.js';
import type { EncoderConfig } from './config.js';
import type { EncoderFamily } from './family.js';
import { firstToken, labelHead, vocabularyHead } from './heads.js';
import {
  activationOf,
  ACTIVATIONS,
  type Block,
  dense,
  Embeddings,
  type Encoder,
  norm,
  runBlocks,
} from './parts.js';

const ownSchema = z.object({
  num_hidden_groups: setting.count.default(1),
  inner_group_num: setting.count.default(1),
});

class AlbertAttention extends BertSelfAttention {
  dense: Linear;
  LayerNorm: LayerNorm;
  output_dropout: Dropout;

  constructor(config: EncoderConfig) {
    super(config);
    this.dense = dense(config);
    this.LayerNorm = norm(config);
    this.output_dropout = new Dropout(config.hidden_dropout_prob);
  }

  override forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    const attended = this.output_dropout.forward(this.dense.forward(super.forward(x, layout, firstOnly)));
    return this.LayerNorm.forward(attended.add(firstOnly ? layout.firstTokens(x) : x));
  }
}

class AlbertLayer extends Module {
  attention: AlbertAttention;
  ffn: Linear;
  ffn_output: Linear;
  full_layer_layer_norm: LayerNorm;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    this.attention = new AlbertAttention(config);
    this.ffn = dense(config, config.hidden_size, config.intermediate_size);
    this.ffn_output = dense(config, config.intermediate_size);
    this.full_layer_layer_norm = norm(config);
    this.activation = activationOf(config);
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly?: boolean): Tensor {
    const attended = this.attention.forward(x, layout, firstOnly);
    const output = this.ffn_output.forward(this.activation(this.ffn.forward(attended)));
    return this.full_layer_layer_norm.forward(output.add(attended));
  }
}

class AlbertLayerGroup extends Module {
  albert_layers: ModuleList<AlbertLayer>;

  constructor(config: EncoderConfig, layerCount: number) {
    super();
    this.albert_layers = new ModuleList(range(layerCount).map(() => new AlbertLayer(config)));
  }

  forward(x: Tensor, layout: TokenLayout, firstOnly: boolean = false): Tensor {
    const layers = [...this.albert_layers];
    return layers.reduce((own, layer) => layer.forward(own, layout, firstOnly && layer === layers.at(-1)), x);
  }
}

class AlbertTransformer extends Module {
  embedding_hidden_mapping_in: Linear;
  albert_layer_groups: ModuleList<AlbertLayerGroup>;
  private readonly depth: number;

  constructor(config: EncoderConfig) {
    super();
    const { num_hidden_groups: groups, inner_group_num: layers } = readConfig(ownSchema, config.stated);
    this.embedding_hidden_mapping_in = dense(config, config.embedding_width);
    this.albert_layer_groups = new ModuleList(range(groups).map(() => new AlbertLayerGroup(config, layers)));
    this.depth = config.num_hidden_layers;
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const groups: Block[] = [...this.albert_layer_groups];
    const blocks = range(this.depth).map((at) => groups[Math.floor((at * groups.length) / this.depth)]);
    return runBlocks(blocks, this.embedding_hidden_mapping_in.forward(x), layout);
  }
}

class AlbertModel extends Module implements Encoder {
  embeddings: Embeddings;
  encoder: AlbertTransformer;
  pooler: Linear | null;

  constructor(config: EncoderConfig, hasPooler: boolean) {
    super();
    this.embeddings = new Embeddings(config, { hasTokenTypes: true });
    this.encoder = new AlbertTransformer(config);
    this.pooler = hasPooler ? dense(config) : null;
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.encoder.forward(this.embeddings.forward(ids, typeIds, layout), layout);
  }
}

/** The ALBERT family. */
export const ALBERT: EncoderFamily<'albert'> = {
  ...BERT,
  modelType: 'albert',
  encoderName: 'albert',
  title: 'ALBERT',
  classPrefix: 'Albert',
  configKeys: { embedding_width: 'embedding_size', classifier_dropout: 'classifier_dropout_prob' },
  defaults: {
    vocab_size: 30_000,
    embedding_width: 128,
    hidden_size: 4096,
    num_attention_heads: 64,
    intermediate_size: 16_384,
    hidden_act: 'gelu_new',
    hidden_dropout_prob: 0,
    attention_probs_dropout_prob: 0,
    classifier_dropout: 0.1,
  },
  blocks: 'encoder.albert_layer_groups',
  blockLayers: {
    query: 'albert_layers.0.attention.query',
    key: 'albert_layers.0.attention.key',
    value: 'albert_layers.0.attention.value',
    attended: 'albert_layers.0.attention.dense',
    attentionNorm: 'albert_layers.0.attention.LayerNorm',
    expand: 'albert_layers.0.ffn',
    contract: 'albert_layers.0.ffn_output',
    feedForwardNorm: 'albert_layers.0.full_layer_layer_norm',
  },
  keepsHiddenSize: true,
  createEncoder: (config, task) => new AlbertModel(config, !task || task === 'text-classification'),
  heads: {
    ...BERT.heads,
    'text-classification': (config, labelCount) => [
      firstToken,
      'albert.pooler',
      ACTIVATIONS.tanh,
      ...labelHead(config, labelCount),
    ],
    'masked-language-modeling': (config) =>
      vocabularyHead(config, {
        transform: 'predictions.dense',
        norm: 'predictions.LayerNorm',
        decoder: 'predictions.decoder',
      }),
  },
};
