// ModernBERT (Warner et al., 2024): norms first, rotary positions, gated feed-forward layers, and mostly local attention.
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { LayerNorm } from '../../nn/normalization.js';
import type { Tensor } from '../../tensor/tensor.js';
import { plainFrequencies, plainRope, turning } from '../decoders/rotary.js';
import { readConfig } from '../read-config.js';
import { SelfAttention, TokenLayout } from './attention.js';
import { activationName, type EncoderConfig } from './config.js';
import { windowMask } from './distances.js';
import { type EncoderFamily, partsOf } from './family.js';
import { firstToken, type Head, type HeadStep } from './heads.js';
import { activationOf, dense, embeddingTable, type Encoder, norm, runBlocks } from './parts.js';
import { poolingStep } from './pooling.js';

const ownSchema = z.object({
  norm_bias: setting.flag.default(false),
  attention_bias: setting.flag.default(false),
  mlp_bias: setting.flag.default(false),
  decoder_bias: setting.flag.default(true),
  classifier_bias: setting.flag.default(false),
  embedding_dropout: setting.fraction.default(0),
  mlp_dropout: setting.fraction.default(0),
  classifier_activation: activationName.default('gelu'),
  classifier_pooling: z.enum(['cls', 'mean']).default('cls'),
  local_attention: setting.count.default(128),
  global_attn_every_n_layers: setting.count.default(3),
  layer_types: z.array(z.enum(['full_attention', 'sliding_attention'])).optional(),
  global_rope_theta: setting.positive.default(160_000),
  local_rope_theta: setting.positive.default(10_000),
  rope_scaling: plainRope.optional(),
  rope_parameters: z
    .object({ full_attention: plainRope.nullish(), sliding_attention: plainRope.nullish() })
    .optional(),
});

type OwnConfig = z.output<typeof ownSchema>;

const ownConfigOf = ({ stated }: EncoderConfig): OwnConfig => readConfig(ownSchema, stated);

/** How far a block's tokens see, if not everywhere, and how fast its heads turn. */
function sightOf(config: EncoderConfig, block: number): { reach: number | undefined; frequencies: number[] } {
  const own = ownConfigOf(config);
  const type =
    own.layer_types?.at(block) ??
    (block % own.global_attn_every_n_layers === 0 ? 'full_attention' : 'sliding_attention');
  const isLocal = type === 'sliding_attention';
  const theta =
    own.rope_parameters?.[type]?.rope_theta ?? (isLocal ? own.local_rope_theta : own.global_rope_theta);
  return {
    reach: isLocal ? Math.floor(own.local_attention / 2) : undefined,
    frequencies: plainFrequencies(theta, config.head_width),
  };
}

const normOf = (config: EncoderConfig): LayerNorm =>
  norm(config, config.hidden_size, { bias: ownConfigOf(config).norm_bias });

class ModernBertEmbeddings extends Module {
  tok_embeddings: Embedding;
  norm: LayerNorm;
  drop: Dropout;

  constructor(config: EncoderConfig) {
    super();
    const { vocab_size: words, pad_token_id: padding = words } = config;
    this.tok_embeddings = embeddingTable(
      config,
      words,
      config.hidden_size,
      padding < words ? padding : undefined,
    );
    this.norm = normOf(config);
    this.drop = new Dropout(ownConfigOf(config).embedding_dropout);
  }

  forward(ids: Tensor, layout: TokenLayout): Tensor {
    return this.drop.forward(this.norm.forward(layout.pack(this.tok_embeddings.forward(ids))));
  }
}

class ModernBertAttention extends SelfAttention {
  Wqkv: Linear;
  Wo: Linear;
  out_drop: Dropout;
  private readonly sight: ReturnType<typeof sightOf>;

  constructor(config: EncoderConfig, block: number) {
    super(config);
    const { hidden_size: width } = config;
    const options = { bias: ownConfigOf(config).attention_bias };
    this.Wqkv = dense(config, width, 3 * width, options);
    this.Wo = dense(config, width, width, options);
    this.out_drop = new Dropout(config.attention_probs_dropout_prob);
    this.sight = sightOf(config, block);
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const { reach, frequencies } = this.sight;
    const mask = reach === undefined ? undefined : windowMask(layout, reach, reach);
    const rotate = turning(frequencies, layout.positions());
    return this.out_drop.forward(this.Wo.forward(this.attendFused(x, this.Wqkv, layout, { rotate, mask })));
  }
}

class ModernBertMLP extends Module {
  Wi: Linear;
  drop: Dropout;
  Wo: Linear;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    const { mlp_bias: bias, mlp_dropout: dropout } = ownConfigOf(config);
    this.Wi = dense(config, config.hidden_size, 2 * config.intermediate_size, { bias });
    this.drop = new Dropout(dropout);
    this.Wo = dense(config, config.intermediate_size, config.hidden_size, { bias });
    this.activation = activationOf(config);
  }

  forward(x: Tensor): Tensor {
    const [expanded, gate] = this.Wi.forward(x).chunk(2, 2);
    return this.Wo.forward(this.drop.forward(this.activation(expanded).mul(gate)));
  }
}

class ModernBertEncoderLayer extends Module {
  /** The first block follows the embeddings' norm, and has none of its own. */
  attn_norm: LayerNorm | null;
  attn: ModernBertAttention;
  mlp_norm: LayerNorm;
  mlp: ModernBertMLP;

  constructor(config: EncoderConfig, block: number) {
    super();
    this.attn_norm = block === 0 ? null : normOf(config);
    this.attn = new ModernBertAttention(config, block);
    this.mlp_norm = normOf(config);
    this.mlp = new ModernBertMLP(config);
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const attended = x.add(this.attn.forward(this.attn_norm?.forward(x) ?? x, layout));
    return attended.add(this.mlp.forward(this.mlp_norm.forward(attended)));
  }
}

class ModernBertModel extends Module implements Encoder {
  embeddings: ModernBertEmbeddings;
  layers: ModuleList<ModernBertEncoderLayer>;
  final_norm: LayerNorm;

  constructor(config: EncoderConfig) {
    super();
    this.embeddings = new ModernBertEmbeddings(config);
    this.layers = new ModuleList(
      range(config.num_hidden_layers).map((block) => new ModernBertEncoderLayer(config, block)),
    );
    this.final_norm = normOf(config);
  }

  forward(ids: Tensor, _typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.final_norm.forward(runBlocks(this.layers, this.embeddings.forward(ids, layout), layout));
  }
}

/** Every head starts with these steps. */
function transform(config: EncoderConfig): HeadStep[] {
  const { classifier_bias: bias, classifier_activation: activation } = ownConfigOf(config);
  return [
    ['head.dense', dense(config, config.hidden_size, config.hidden_size, { bias })],
    activationOf({ hidden_act: activation }),
    ['head.norm', normOf(config)],
  ];
}

const classifier: Head = (config, labelCount) => [
  ...transform(config),
  ['drop', new Dropout(config.classifier_dropout ?? 0)],
  ['classifier', dense(config, config.hidden_size, labelCount)],
];

const [query, key, value] = partsOf('attn.Wqkv', 3);
const [expand, gate] = partsOf('mlp.Wi', 2);

/** The ModernBERT family. */
export const MODERNBERT: EncoderFamily<'model'> = {
  kind: 'encoder',
  modelType: 'modernbert',
  encoderName: 'model',
  title: 'ModernBERT',
  classPrefix: 'ModernBert',
  configKeys: {
    hidden_act: 'hidden_activation',
    layer_norm_eps: 'norm_eps',
    attention_probs_dropout_prob: 'attention_dropout',
  },
  defaults: {
    vocab_size: 50_368,
    intermediate_size: 1152,
    num_hidden_layers: 22,
    max_position_embeddings: 8192,
    layer_norm_eps: 1e-5,
    attention_probs_dropout_prob: 0,
    pad_token_id: 50_283,
  },
  inputs: ['input_ids', 'attention_mask'],
  blocks: 'layers',
  blockLayers: {
    query,
    key,
    value,
    attended: 'attn.Wo',
    attentionNorm: 'attn_norm',
    expand,
    gates: [gate],
    contract: 'mlp.Wo',
    feedForwardNorm: 'mlp_norm',
    normsFirst: true,
  },
  outerLayers: { words: 'embeddings.tok_embeddings', afterSum: ['embeddings.norm'], finalNorm: 'final_norm' },
  maxTokens: (config) => config.max_position_embeddings,
  createEncoder: (config) => new ModernBertModel(config),
  usesDistances: () => true,
  heads: {
    'text-classification': (config, labelCount) => [
      ownConfigOf(config).classifier_pooling === 'mean' ? poolingStep(['mean']) : firstToken,
      ...classifier(config, labelCount),
    ],
    'token-classification': classifier,
    'question-answering': (config) => classifier(config, 2),
    'masked-language-modeling': (config) => [
      ...transform(config),
      [
        'decoder',
        dense(config, config.hidden_size, config.vocab_size, { bias: ownConfigOf(config).decoder_bias }),
      ],
    ],
  },
};
