import { z } from 'zod';
import { type Abilities, ABILITIES } from '../../nn/abilities.js';
import { ModuleDict } from '../../nn/containers.js';
import { silu } from '../../nn/functional.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import { Buffer, type Parameter } from '../../nn/parameter.js';
import { constantParameter } from '../../nn/weights.js';
import type { Config } from '../../runtime/format/config.js';
import { cat, rand, zeros } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { activationOf } from '../encoders/parts.js';
import { readConfig } from '../read-config.js';
import type { VisionFamily } from './family.js';
import { HubClassifier, underBackbone } from './hub-classifier.js';
import {
  normFor,
  PatchAttention,
  PatchEmbeddings,
  PatchEncoder,
  transformerAbilities,
  transformerSchema,
} from './vision-transformer.js';

const schema = transformerSchema.extend({
  mlp_ratio: z.number().positive().default(4),
  patch_size: z.int().positive().default(14),
  layer_norm_eps: z.number().positive().default(1e-6),
  layerscale_value: z.number().default(1),
  drop_path_rate: z.number().min(0).lt(1).default(0),
  use_swiglu_ffn: z.boolean().default(false),
  use_mask_token: z.boolean().default(true),
});

type DinoConfig = z.output<typeof schema>;

/** Scales a branch by a weight for each feature. In training, it drops whole items' branches (Huang et al., 2016). */
class LayerScale extends Module {
  lambda1: Parameter;

  constructor(private readonly config: DinoConfig) {
    super();
    this.lambda1 = constantParameter([config.hidden_size], config.layerscale_value, {});
  }

  forward(x: Tensor): Tensor {
    const scaled = x.mul(this.lambda1);
    const rate = this.training ? this.config.drop_path_rate : 0;
    return rate === 0
      ? scaled
      : scaled.mul(rand([x.size(0), 1, 1], { device: x.device }).ge(rate)).div(1 - rate);
  }
}

function feedForwardLayers({
  hidden_size: width,
  mlp_ratio: ratio,
  use_swiglu_ffn: isGated,
}: DinoConfig): Record<string, Linear> {
  const inner = Math.trunc(width * ratio);
  if (!isGated) return { fc1: new Linear(width, inner), fc2: new Linear(inner, width) };
  const gated = 8 * Math.ceil(Math.trunc((2 * inner) / 3) / 8);
  return { weights_in: new Linear(width, 2 * gated), weights_out: new Linear(gated, width) };
}

class Dinov2Layer extends Module {
  norm1: LayerNorm;
  attention: PatchAttention;
  layer_scale1: LayerScale;
  norm2: LayerNorm;
  mlp: ModuleDict<Linear>;
  layer_scale2: LayerScale;

  constructor(private readonly config: DinoConfig) {
    super();
    this.norm1 = normFor(config);
    this.attention = new PatchAttention(config);
    this.layer_scale1 = new LayerScale(config);
    this.norm2 = normFor(config);
    this.mlp = new ModuleDict(feedForwardLayers(config));
    this.layer_scale2 = new LayerScale(config);
  }

  private feedForward(x: Tensor): Tensor {
    const { mlp, config } = this;
    if (!config.use_swiglu_ffn) {
      return mlp.get('fc2').forward(activationOf(config)(mlp.get('fc1').forward(x)));
    }
    const [gates, values] = mlp.get('weights_in').forward(x).chunk(2, -1);
    return mlp.get('weights_out').forward(silu(gates).mul(values));
  }

  forward(input: Tensor): Tensor {
    const x = input.add(this.layer_scale1.forward(this.attention.forward(this.norm1.forward(input))));
    return x.add(this.layer_scale2.forward(this.feedForward(this.norm2.forward(x))));
  }
}

/** Its features are the class token's last state. A head reads the mean of the patches' too. */
class Dinov2 extends HubClassifier {
  dinov2: PatchEncoder;
  private readonly config: DinoConfig;

  constructor(given: Config) {
    const config = readConfig(schema, given);
    super({ className: 'Dinov2ForImageClassification', width: 2 * config.hidden_size });
    this.config = config;
    const embeddings = new PatchEmbeddings(config);
    // Only pre-training reads it, but transformers expects it in the file.
    if (config.use_mask_token) {
      Object.assign(embeddings, { mask_token: new Buffer(zeros([1, config.hidden_size])) });
    }
    this.dinov2 = new PatchEncoder(config, embeddings, () => new Dinov2Layer(config));
    this.adopt(given, config);
  }

  override [ABILITIES](): Abilities {
    const feedForward = { expand: 'mlp.fc1', contract: 'mlp.fc2' };
    return { ...super[ABILITIES](), ...transformerAbilities(this, 'dinov2', this.config, feedForward) };
  }

  protected features(images: Tensor): Tensor {
    const states = this.dinov2.forward(images);
    const first = states.select(1, 0);
    if (!this.classifier) return first;
    // By way of all tokens' mean, which the runtime has a step for.
    const count = states.size(1);
    return cat(
      [
        first,
        states
          .mean(1)
          .mul(count)
          .sub(first)
          .div(count - 1),
      ],
      1,
    );
  }
}

/** transformers' DINOv2. */
export const DINOV2: VisionFamily = {
  kind: 'vision',
  modelType: 'dinov2',
  create: (config) => new Dinov2(config),
  rename: underBackbone('dinov2'),
};
