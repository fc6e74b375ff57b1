// What ViT (Dosovitskiy et al., 2021) and DINOv2 (Oquab et al., 2024) share, under transformers' names.
import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import type { Abilities } from '../../nn/abilities.js';
import { ModuleDict, ModuleList } from '../../nn/containers.js';
import { Conv2d } from '../../nn/convolution.js';
import { dropout, scaledDotProductAttention } from '../../nn/functional.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { LayerNorm } from '../../nn/normalization.js';
import { Parameter } from '../../nn/parameter.js';
import { cat, eye, randn } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { discarding, tidy, untracked } from '../../tensor/scope.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';
import { encoderUnitGroups, type ThinnedLayers } from '../encoders/unit-groups.js';

const size = z.int().positive();
const share = z.number().min(0).max(1).default(0);

/** The keys that both families' configs have. */
export const transformerSchema = z.object({
  hidden_size: size.default(768),
  num_hidden_layers: size.default(12),
  num_attention_heads: size.default(12),
  hidden_act: z.enum(['gelu', 'gelu_new', 'gelu_pytorch_tanh', 'relu', 'silu']).default('gelu'),
  hidden_dropout_prob: share,
  attention_probs_dropout_prob: share,
  image_size: size.default(224),
  num_channels: size.default(3),
  qkv_bias: z.boolean().default(true),
});

/** Such a config, with the keys whose defaults differ. */
export type TransformerConfig = z.output<typeof transformerSchema> & {
  patch_size: number;
  layer_norm_eps: number;
};

/** A trained tensor, before it is loaded. */
export const smallRandom = (...shape: number[]): Parameter =>
  tidy(() => new Parameter(randn(shape).mul(0.02)));

/** One layer under a name, as transformers nests them. */
export const holding = <Item extends Module>(name: string, item: Item): ModuleDict<Item> =>
  new ModuleDict({ [name]: item });

/** An image as tokens: a class token, then one for each patch. */
export class PatchEmbeddings extends Module {
  cls_token: Parameter;
  position_embeddings: Parameter;
  patch_embeddings: ModuleDict<Conv2d>;

  constructor(private readonly config: TransformerConfig) {
    super();
    const { hidden_size: width, patch_size: patch, image_size: side, num_channels: channels } = config;
    this.cls_token = smallRandom(1, 1, width);
    this.position_embeddings = smallRandom(1, 1 + Math.floor(side / patch) ** 2, width);
    this.patch_embeddings = holding('projection', new Conv2d(channels, width, patch, { stride: patch }));
  }

  get patchSide(): number {
    return this.patch_embeddings.get('projection').weight.size(-1);
  }

  /** Takes patches of another side, so many each way. Each is read as if it were scaled to the former side. */
  resample(patchSide: number, patches: number): void {
    const former = this.patch_embeddings.get('projection');
    const projection = new Conv2d(former.inChannels, former.outChannels, patchSide, { stride: patchSide });
    discarding(() => {
      const identity = eye(patchSide).view(1, 1, patchSide, patchSide);
      const scaling = call('_upsample_bicubic2d_aa', identity, [this.patchSide, patchSide], false).squeeze();
      projection.weight.copy_(scaling.t().matmul(former.weight).matmul(scaling));
      present(projection.bias).copy_(present(former.bias));
    });
    this.position_embeddings = untracked(() => new Parameter(this.positionsFor(patches, patches)));
    this.patch_embeddings = holding('projection', projection.train(this.training));
  }

  /** The table of positions, stretched to a grid of another size. */
  private positionsFor(rows: number, columns: number): Tensor {
    const table = this.position_embeddings;
    const side = Math.sqrt(table.size(1) - 1);
    if (rows === side && columns === side) return table;
    const grid = table.slice(1, 1).reshape(1, side, side, -1).permute(0, 3, 1, 2);
    const stretched = call('upsample_bicubic2d.vec', grid, [rows, columns], false, null);
    return cat([table.slice(1, 0, 1), stretched.flatten(2).transpose(1, 2)], 1);
  }

  forward(images: Tensor): Tensor {
    const patches = this.patch_embeddings.get('projection').forward(images);
    const tokens = cat(
      [this.cls_token.expand(images.size(0), -1, -1), patches.flatten(2).transpose(1, 2)],
      1,
    );
    const placed = tokens.add(this.positionsFor(patches.size(2), patches.size(3)));
    return dropout(placed, { p: this.config.hidden_dropout_prob, training: this.training });
  }
}

/** Self-attention over all tokens. */
export class PatchAttention extends Module {
  attention: ModuleDict<Linear>;
  output: ModuleDict<Linear>;

  constructor(private readonly config: TransformerConfig) {
    super();
    const { hidden_size: width, num_attention_heads: heads, qkv_bias: bias } = config;
    if (width % heads !== 0) {
      throw new InputError(`In config.json, ${heads} heads do not divide a hidden_size of ${width}.`);
    }
    const projection = (): Linear => new Linear(width, width, { bias });
    this.attention = new ModuleDict({ query: projection(), key: projection(), value: projection() });
    this.output = holding('dense', new Linear(width, width));
  }

  forward(x: Tensor): Tensor {
    const { config, training } = this;
    // The number of heads follows from the projections, which pruning may have narrowed.
    const [query, key, value] = ['query', 'key', 'value'].map((name) =>
      this.attention
        .get(name)
        .forward(x)
        .reshape(x.size(0), x.size(1), -1, config.hidden_size / config.num_attention_heads)
        .transpose(1, 2),
    );
    const mixed = scaledDotProductAttention(query, key, value, {
      dropoutP: training ? config.attention_probs_dropout_prob : 0,
    });
    return dropout(this.output.get('dense').forward(mixed.transpose(1, 2).flatten(2)), {
      p: config.hidden_dropout_prob,
      training,
    });
  }
}

/** A norm over the hidden size. */
export const normFor = (config: TransformerConfig): LayerNorm =>
  new LayerNorm(config.hidden_size, { eps: config.layer_norm_eps });

/** From images to the tokens' last states. */
export class PatchEncoder extends Module {
  encoder: ModuleDict<ModuleList>;
  layernorm: LayerNorm;

  constructor(
    config: TransformerConfig,
    public embeddings: PatchEmbeddings,
    block: () => Module,
  ) {
    super();
    this.encoder = holding('layer', new ModuleList(range(config.num_hidden_layers).map(block)));
    this.layernorm = normFor(config);
  }

  forward(images: Tensor): Tensor {
    let x = this.embeddings.forward(images);
    for (const block of this.encoder.get('layer')) x = asTensor(block.forward(x));
    return this.layernorm.forward(x);
  }
}

/** What such a model can be thinned by. `expand` and `contract` name a block's two feed-forward layers. */
export function transformerAbilities(
  model: Module,
  backbone: string,
  config: TransformerConfig,
  feedForward: Pick<ThinnedLayers, 'expand' | 'contract'>,
): Abilities {
  const [query, key, value] = ['query', 'key', 'value'].map((name) => `attention.attention.${name}`);
  const family = {
    encoderName: backbone,
    blocks: 'encoder.layer',
    blockLayers: { query, key, value, attended: 'attention.output.dense', ...feedForward },
  };
  return {
    blocks: `${backbone}.encoder.layer`,
    unitGroups: () => encoderUnitGroups(model, family, config.hidden_size / config.num_attention_heads),
  };
}
