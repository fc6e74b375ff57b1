import { z } from 'zod';
import { type Abilities, ABILITIES } from '../../nn/abilities.js';
import type { ModuleDict } from '../../nn/containers.js';
import { dropout } from '../../nn/functional.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import type { LayerNorm } from '../../nn/normalization.js';
import type { Config } from '../../runtime/format/config.js';
import type { Tensor } from '../../tensor/tensor.js';
import { activationOf } from '../encoders/parts.js';
import { readConfig } from '../read-config.js';
import type { VisionFamily } from './family.js';
import { HubClassifier, underBackbone } from './hub-classifier.js';
import {
  holding,
  normFor,
  PatchAttention,
  PatchEmbeddings,
  PatchEncoder,
  transformerAbilities,
  transformerSchema,
} from './vision-transformer.js';

const schema = transformerSchema.extend({
  intermediate_size: z.int().positive().default(3072),
  patch_size: z.int().positive().default(16),
  layer_norm_eps: z.number().positive().default(1e-12),
});

type VitConfig = z.output<typeof schema>;

class ViTLayer extends Module {
  attention: PatchAttention;
  intermediate: ModuleDict<Linear>;
  output: ModuleDict<Linear>;
  layernorm_before: LayerNorm;
  layernorm_after: LayerNorm;

  constructor(private readonly config: VitConfig) {
    super();
    this.attention = new PatchAttention(config);
    this.intermediate = holding('dense', new Linear(config.hidden_size, config.intermediate_size));
    this.output = holding('dense', new Linear(config.intermediate_size, config.hidden_size));
    this.layernorm_before = normFor(config);
    this.layernorm_after = normFor(config);
  }

  forward(input: Tensor): Tensor {
    const x = input.add(this.attention.forward(this.layernorm_before.forward(input)));
    const hidden = activationOf(this.config)(
      this.intermediate.get('dense').forward(this.layernorm_after.forward(x)),
    );
    return x.add(
      dropout(this.output.get('dense').forward(hidden), {
        p: this.config.hidden_dropout_prob,
        training: this.training,
      }),
    );
  }
}

/** Its features are the class token's last state. */
class ViT extends HubClassifier {
  vit: PatchEncoder;
  private readonly config: VitConfig;

  constructor(given: Config) {
    const config = readConfig(schema, given);
    super({ className: 'ViTForImageClassification', width: config.hidden_size });
    this.config = config;
    this.vit = new PatchEncoder(config, new PatchEmbeddings(config), () => new ViTLayer(config));
    this.adopt(given, config);
  }

  override [ABILITIES](): Abilities {
    const feedForward = { expand: 'intermediate.dense', contract: 'output.dense' };
    return { ...super[ABILITIES](), ...transformerAbilities(this, 'vit', this.config, feedForward) };
  }

  protected features(images: Tensor): Tensor {
    return this.vit.forward(images).select(1, 0);
  }
}

/** transformers' ViT. */
export const VIT: VisionFamily = {
  kind: 'vision',
  modelType: 'vit',
  create: (config) => new ViT(config),
  rename: underBackbone('vit'),
};
