// NomicBERT (Nussbaum et al., 2024): BERT with rotary positions and gated feed-forward layers. Its layers
// have the names in its published files, which transformers also writes.
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { LayerNorm } from '../../nn/normalization.js';
import { zerosLike } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { plainFrequencies, plainRope, turning } from '../decoders/rotary.js';
import { readConfig } from '../read-config.js';
import { SelfAttention, TokenLayout } from './attention.js';
import { BERT, BertPooler } from './bert.js';
import type { EncoderConfig } from './config.js';
import { type EncoderFamily, partsOf } from './family.js';
import { firstToken, labelHead, vocabularyHead } from './heads.js';
import {
  activationOf,
  ACTIVATIONS,
  attentionWidthOf,
  dense,
  EMBEDDING_LAYERS,
  embeddingTable,
  type Encoder,
  norm,
  runBlocks,
} from './parts.js';

/** The literals are for keys of the published configs that would make it another architecture. */
const ownSchema = z.object({
  rotary_emb_base: setting.positive.default(1000),
  rope_theta: setting.positive.optional(),
  rope_parameters: plainRope.optional(),
  rope_scaling: plainRope.optional(),
  qkv_proj_bias: setting.flag.default(false),
  mlp_fc1_bias: setting.flag.default(false),
  mlp_fc2_bias: setting.flag.default(false),
  activation_function: z.literal('swiglu').optional(),
  prenorm: z.literal(false).optional(),
  causal: z.literal(false).optional(),
  use_rms_norm: z.literal(false).optional(),
  rotary_emb_interleaved: z.literal(false).optional(),
  rotary_emb_fraction: z.literal(1).optional(),
  moe_every_n_layers: z.literal(0).optional(),
});

const ownConfigOf = ({ stated }: EncoderConfig): z.output<typeof ownSchema> => readConfig(ownSchema, stated);

function frequenciesOf(config: EncoderConfig): number[] {
  const own = ownConfigOf(config);
  return plainFrequencies(
    own.rope_parameters?.rope_theta ?? own.rope_theta ?? own.rotary_emb_base,
    config.head_width,
  );
}

class NomicBertAttention extends SelfAttention {
  Wqkv: Linear;
  out_proj: Linear;
  private readonly frequencies: number[];

  constructor(config: EncoderConfig) {
    super(config);
    const options = { bias: ownConfigOf(config).qkv_proj_bias };
    this.Wqkv = dense(config, config.hidden_size, 3 * attentionWidthOf(config), options);
    this.out_proj = dense(config, attentionWidthOf(config), config.hidden_size, options);
    this.frequencies = frequenciesOf(config);
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const rotate = turning(this.frequencies, layout.positions());
    return this.out_proj.forward(this.attendFused(x, this.Wqkv, layout, { rotate }));
  }
}

class NomicBertMLP extends Module {
  fc11: Linear;
  fc12: Linear;
  fc2: Linear;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    const { hidden_size: width, intermediate_size: inner } = config;
    const { mlp_fc1_bias: bias, mlp_fc2_bias: outputBias } = ownConfigOf(config);
    this.fc11 = dense(config, width, inner, { bias });
    this.fc12 = dense(config, width, inner, { bias });
    this.fc2 = dense(config, inner, width, { bias: outputBias });
    this.activation = activationOf(config);
  }

  forward(x: Tensor): Tensor {
    return this.fc2.forward(this.activation(this.fc12.forward(x)).mul(this.fc11.forward(x)));
  }
}

class NomicBertLayer extends Module {
  attn: NomicBertAttention;
  mlp: NomicBertMLP;
  norm1: LayerNorm;
  norm2: LayerNorm;
  dropout: Dropout;

  constructor(config: EncoderConfig) {
    super();
    this.attn = new NomicBertAttention(config);
    this.mlp = new NomicBertMLP(config);
    this.norm1 = norm(config);
    this.norm2 = norm(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const attended = this.norm1.forward(this.dropout.forward(this.attn.forward(x, layout)).add(x));
    return this.norm2.forward(this.dropout.forward(this.mlp.forward(attended)).add(attended));
  }
}

class NomicBertEmbeddings extends Module {
  word_embeddings: Embedding;
  token_type_embeddings: Embedding | null;

  constructor(config: EncoderConfig) {
    super();
    const { hidden_size: width, type_vocab_size: types } = config;
    this.word_embeddings = embeddingTable(config, config.vocab_size, width, config.pad_token_id ?? 0);
    this.token_type_embeddings = types > 0 ? embeddingTable(config, types, width) : null;
  }

  forward(ids: Tensor, typeIds: Tensor | undefined): Tensor {
    const words = this.word_embeddings.forward(ids);
    return this.token_type_embeddings
      ? words.add(this.token_type_embeddings.forward(typeIds ?? zerosLike(ids)))
      : words;
  }
}

class NomicBertEncoder extends Module {
  layers: ModuleList<NomicBertLayer>;

  constructor(config: EncoderConfig) {
    super();
    this.layers = new ModuleList(range(config.num_hidden_layers).map(() => new NomicBertLayer(config)));
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    return runBlocks(this.layers, x, layout);
  }
}

class NomicBertModel extends Module implements Encoder {
  embeddings: NomicBertEmbeddings;
  emb_ln: LayerNorm;
  emb_drop: Dropout;
  encoder: NomicBertEncoder;
  pooler: BertPooler | null;

  constructor(config: EncoderConfig, hasPooler: boolean) {
    super();
    this.embeddings = new NomicBertEmbeddings(config);
    this.emb_ln = norm(config);
    this.emb_drop = new Dropout(config.hidden_dropout_prob);
    this.encoder = new NomicBertEncoder(config);
    this.pooler = hasPooler ? new BertPooler(dense(config), ACTIVATIONS.tanh) : null;
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    const x = this.emb_ln.forward(layout.pack(this.embeddings.forward(ids, typeIds)));
    return this.encoder.forward(this.emb_drop.forward(x), layout);
  }
}

const [query, key, value] = partsOf('attn.Wqkv', 3);

/** The NomicBERT family. */
export const NOMIC_BERT: EncoderFamily<'nomic_bert'> = {
  kind: 'encoder',
  modelType: 'nomic_bert',
  encoderName: 'nomic_bert',
  title: 'NomicBERT',
  classPrefix: 'NomicBert',
  configKeys: {
    hidden_size: 'n_embd',
    num_hidden_layers: 'n_layer',
    num_attention_heads: 'n_head',
    intermediate_size: 'n_inner',
    layer_norm_eps: 'layer_norm_epsilon',
    max_position_embeddings: 'n_positions',
    head_width: 'head_dim',
  },
  defaults: {
    vocab_size: 30_528,
    hidden_act: 'silu',
    hidden_dropout_prob: 0,
    attention_probs_dropout_prob: 0,
    max_position_embeddings: 2048,
  },
  inputs: BERT.inputs,
  blocks: 'encoder.layers',
  blockLayers: {
    query,
    key,
    value,
    attended: 'attn.out_proj',
    attentionNorm: 'norm1',
    expand: 'mlp.fc12',
    gates: ['mlp.fc11'],
    contract: 'mlp.fc2',
    feedForwardNorm: 'norm2',
  },
  outerLayers: { ...EMBEDDING_LAYERS, afterSum: ['emb_ln'] },
  maxTokens: (config) => config.max_position_embeddings,
  createEncoder: (config, task) => new NomicBertModel(config, task === 'text-classification'),
  usesDistances: () => true,
  heads: {
    'text-classification': (config, labelCount) => [
      firstToken,
      'nomic_bert.pooler',
      ...labelHead(config, labelCount),
    ],
    'token-classification': labelHead,
    'masked-language-modeling': (config) =>
      vocabularyHead(config, {
        transform: 'cls.predictions.transform.dense',
        norm: 'cls.predictions.transform.layer_norm',
        decoder: 'cls.predictions.decoder',
      }),
  },
};
