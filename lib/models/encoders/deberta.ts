// DeBERTa-v2 and v3 (He et al., 2021): a query also meets its key's distance, and a key its query's.
import { z } from 'zod';
import * as setting from '../../recipe/settings.js';
import { range } from '../../common/numbers.js';
import { Dropout } from '../../nn/activations.js';
import { ModuleList } from '../../nn/containers.js';
import { Conv1d } from '../../nn/convolution.js';
import type { Embedding, Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { LayerNorm } from '../../nn/normalization.js';
import { arange, full, where, zeros } from '../../tensor/create.js';
import type { Device } from '../../tensor/device.js';
import type { Tensor } from '../../tensor/tensor.js';
import { readConfig } from '../read-config.js';
import { SelfAttention, TokenLayout } from './attention.js';
import { BERT, BertAttention, BertLayer } from './bert.js';
import { activationName, type EncoderConfig } from './config.js';
import type { EncoderFamily } from './family.js';
import { firstToken, labelHead, vocabularyHead } from './heads.js';
import {
  activationOf,
  attentionWidthOf,
  dense,
  Embeddings,
  embeddingTable,
  type Encoder,
  norm,
  runBlocks,
} from './parts.js';

const words = z.union([
  z.array(z.string()),
  z.string().transform((text) =>
    text
      .toLowerCase()
      .split('|')
      .map((word) => word.trim()),
  ),
]);

const ownSchema = z.object({
  relative_attention: setting.flag.default(false),
  max_relative_positions: setting.numeric().default(-1),
  position_buckets: setting.numeric().default(-1),
  position_biased_input: setting.flag.default(true),
  pos_att_type: words.default([]),
  norm_rel_ebd: words.default([]),
  share_att_key: setting.flag.default(false),
  conv_kernel_size: setting.nonNegative.default(0),
  conv_groups: setting.count.default(1),
  conv_act: activationName.default('tanh'),
  pooler_dropout: setting.fraction.default(0),
  pooler_hidden_act: activationName.default('gelu'),
  cls_dropout: setting.fraction.optional(),
  legacy: setting.flag.default(true),
});

const ownConfigOf = ({ stated }: EncoderConfig): z.output<typeof ownSchema> => readConfig(ownSchema, stated);

/** How distances fall into the rows of the table of relative embeddings. */
interface Bucketing {
  /** The longest distance in a text. */
  radius: number;
  /** The rows for each direction. */
  span: number;
  /** Set where the outer half of them grow by a factor, up to this distance. */
  growsTo: number | undefined;
}

function bucketingOf(config: EncoderConfig): Bucketing {
  const { max_relative_positions: given, position_buckets: buckets } = ownConfigOf(config);
  const most = given < 1 ? config.max_position_embeddings : given;
  return {
    radius: config.max_position_embeddings,
    span: buckets > 0 ? buckets : most,
    growsTo: buckets > 0 ? most : undefined,
  };
}

/** The row for each distance from `-radius` to `radius`. In float32, where the borders fall as they did in training. */
function bucketTable({ radius, span, growsTo }: Bucketing, device: Device): Tensor {
  const offsets = arange(-radius, radius + 1, { device, dtype: 'float32' }).neg();
  const exact = Math.floor(span / 2);
  const sizes = offsets.abs();
  const growth = sizes
    .clamp(exact)
    .div(exact)
    .log()
    .div(full([], ((growsTo ?? 0) - 1) / exact, { device }).log());
  const far = growth
    .mul(exact - 1)
    .ceil()
    .add(exact)
    .mul(offsets.sign());
  const steps = growsTo === undefined ? offsets : where(sizes.le(exact), offsets, far);
  return steps
    .to('int64')
    .add(span)
    .clamp(0, 2 * span - 1);
}

/** The relative embeddings, `[buckets, H]`, and the bucket of each query and key, `[L, L]`. */
interface Places {
  embeddings: Tensor;
  buckets: Tensor;
}

class DisentangledSelfAttention extends SelfAttention {
  query_proj: Linear;
  key_proj: Linear;
  value_proj: Linear;
  pos_key_proj: Linear | null;
  pos_query_proj: Linear | null;
  pos_dropout: Dropout;
  private readonly scale: number;
  private readonly terms: string[];

  constructor(config: EncoderConfig) {
    super(config);
    const {
      pos_att_type: terms,
      relative_attention: isRelative,
      share_att_key: shares,
    } = ownConfigOf(config);
    const projection = (): Linear => dense(config, config.hidden_size, attentionWidthOf(config));
    this.query_proj = projection();
    this.key_proj = projection();
    this.value_proj = projection();
    this.terms = ['c2p', 'p2c'].filter((term) => terms.includes(term));
    this.pos_key_proj = isRelative && !shares && terms.includes('c2p') ? projection() : null;
    this.pos_query_proj = isRelative && !shares && terms.includes('p2c') ? projection() : null;
    this.pos_dropout = new Dropout(config.hidden_dropout_prob);
    this.scale = (config.head_width * (1 + this.terms.length)) ** -0.5;
  }

  /** The buckets' keys and their queries, each `[heads * width, buckets]`; zeros for a term that the model lacks. */
  private bucketProjections(embeddings: Tensor): Tensor[] {
    const dropped = this.pos_dropout.forward(embeddings);
    const layers = { c2p: this.pos_key_proj ?? this.key_proj, p2c: this.pos_query_proj ?? this.query_proj };
    return Object.entries(layers).map(([term, layer]) =>
      this.terms.includes(term)
        ? layer.forward(dropped).t()
        : zeros([layer.outFeatures, embeddings.size(0)], { device: embeddings.device }),
    );
  }

  private biasOf(query: Tensor, key: Tensor, { embeddings, buckets }: Places): Tensor {
    const [bucketKeys, bucketQueries] = this.bucketProjections(embeddings).map((all) =>
      all.reshape(-1, this.headWidth, embeddings.size(0)),
    );
    const shape = [...query.shape.slice(0, 3), key.size(2)];
    const fromQueries = query.matmul(bucketKeys).gather(3, buckets.expand(shape));
    const fromKeys = key.matmul(bucketQueries).gather(3, buckets.transpose(0, 1).expand(shape));
    return fromQueries.add(fromKeys.transpose(2, 3)).mul(this.scale);
  }

  forward(x: Tensor, layout: TokenLayout, _firstOnly?: boolean, places?: Places): Tensor {
    const bias = places && ((query: Tensor, key: Tensor): Tensor => this.biasOf(query, key, places));
    return this.attend(x, [this.query_proj, this.key_proj, this.value_proj], layout, false, {
      bias,
      scale: this.scale,
    });
  }
}

/** The largest v2 models add a convolution of the embeddings to their first block's result. */
class ConvLayer extends Module {
  conv: Conv1d;
  LayerNorm: LayerNorm;
  dropout: Dropout;
  private readonly activation: (x: Tensor) => Tensor;

  constructor(config: EncoderConfig) {
    super();
    const { conv_kernel_size: size, conv_groups: groups, conv_act: activation } = ownConfigOf(config);
    this.conv = new Conv1d(config.hidden_size, config.hidden_size, size, {
      padding: Math.floor((size - 1) / 2),
      groups,
    });
    this.LayerNorm = norm(config);
    this.dropout = new Dropout(config.hidden_dropout_prob);
    this.activation = activationOf({ hidden_act: activation });
  }

  forward(embedded: Tensor, hidden: Tensor, layout: TokenLayout): Tensor {
    const signal = layout.unpack(embedded).transpose(1, 2).mul(layout.mask.squeeze(1));
    const mixed = layout.pack(this.conv.forward(signal).transpose(1, 2));
    return this.LayerNorm.forward(hidden.add(this.activation(this.dropout.forward(mixed))));
  }
}

class DebertaV2Encoder extends Module {
  layer: ModuleList<BertLayer<Places>>;
  rel_embeddings: Embedding | null;
  LayerNorm: LayerNorm | null;
  conv: ConvLayer | null;
  private readonly bucketing: Bucketing;

  constructor(config: EncoderConfig) {
    super();
    const own = ownConfigOf(config);
    const block = (): BertLayer<Places> =>
      new BertLayer(config, new BertAttention<Places>(config, new DisentangledSelfAttention(config)));
    this.layer = new ModuleList(range(config.num_hidden_layers).map(block));
    this.bucketing = bucketingOf(config);
    this.rel_embeddings = own.relative_attention
      ? embeddingTable(config, 2 * this.bucketing.span, config.hidden_size)
      : null;
    this.LayerNorm = own.norm_rel_ebd.includes('layer_norm') ? norm(config) : null;
    this.conv = own.conv_kernel_size > 0 ? new ConvLayer(config) : null;
  }

  private relativeEmbeddings(): Tensor | undefined {
    const table = this.rel_embeddings?.weight;
    return table && (this.LayerNorm?.forward(table) ?? table);
  }

  private placesIn(layout: TokenLayout): Places | undefined {
    const embeddings = this.relativeEmbeddings();
    if (!embeddings) return undefined;
    const distances = layout.distances();
    const rows = bucketTable(this.bucketing, embeddings.device).indexSelect(
      0,
      distances.flatten().add(this.bucketing.radius),
    );
    return { embeddings, buckets: rows.reshape(distances.shape) };
  }

  forward(x: Tensor, layout: TokenLayout): Tensor {
    const places = this.placesIn(layout);
    const [first, ...rest] = this.layer;
    const hidden = first.forward(x, layout, false, places);
    return runBlocks(rest, this.conv?.forward(x, hidden, layout) ?? hidden, layout, places);
  }
}

class DebertaV2Model extends Module implements Encoder {
  embeddings: Embeddings;
  encoder: DebertaV2Encoder;

  constructor(config: EncoderConfig) {
    super();
    const hasPositions = ownConfigOf(config).position_biased_input;
    this.embeddings = new Embeddings(config, { hasTokenTypes: true, hasPositions, projects: true });
    this.encoder = new DebertaV2Encoder(config);
  }

  forward(ids: Tensor, typeIds: Tensor | undefined, layout: TokenLayout): Tensor {
    return this.encoder.forward(this.embeddings.forward(ids, typeIds, layout), layout);
  }
}

/** The DeBERTa-v2 family, which v3 belongs to. */
export const DEBERTA_V2: EncoderFamily<'deberta'> = {
  ...BERT,
  modelType: 'deberta-v2',
  encoderName: 'deberta',
  title: 'DeBERTa-v2/v3',
  classPrefix: 'DebertaV2',
  configKeys: { embedding_width: 'embedding_size', head_width: 'attention_head_size' },
  defaults: {
    vocab_size: 128_100,
    hidden_size: 1536,
    num_hidden_layers: 24,
    num_attention_heads: 24,
    intermediate_size: 6144,
    type_vocab_size: 0,
    layer_norm_eps: 1e-7,
  },
  blockLayers: {
    ...BERT.blockLayers,
    query: 'attention.self.query_proj',
    key: 'attention.self.key_proj',
    value: 'attention.self.value_proj',
  },
  unusedTensors: /\.embeddings\.(position_embeddings\.|\w+\._weight)/,
  otherHeadLayers: ['attention.self.pos_key_proj', 'attention.self.pos_query_proj'],
  keepsHiddenSize: true,
  createEncoder: (config) => new DebertaV2Model(config),
  usesDistances: () => true,
  heads: {
    ...BERT.heads,
    'text-classification'(config, labelCount) {
      const own = ownConfigOf(config);
      return [
        firstToken,
        ['pooler.dropout', new Dropout(own.pooler_dropout)],
        ['pooler.dense', dense(config)],
        activationOf({ hidden_act: own.pooler_hidden_act }),
        ...labelHead({ ...config, classifier_dropout: own.cls_dropout }, labelCount),
      ];
    },
    'masked-language-modeling'(config) {
      const [owner, transform] = ownConfigOf(config).legacy
        ? ['cls.predictions', 'cls.predictions.transform']
        : ['lm_predictions.lm_head', 'lm_predictions.lm_head'];
      return vocabularyHead(config, {
        transform: `${transform}.dense`,
        norm: `${transform}.LayerNorm`,
        decoder: `${owner}.decoder`,
      });
    },
  },
};
