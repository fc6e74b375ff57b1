import { ABILITIES, type Abilities } from '../../nn/abilities.js';
import { gelu, relu, rmsNorm, silu } from '../../nn/functional.js';
import { constant_, normal_ } from '../../nn/init.js';
import { Embedding, Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { LayerNorm, RMSNorm } from '../../nn/normalization.js';
import type { Device } from '../../tensor/device.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { DecoderConfig } from './config.js';
import type { DecoderFamily } from './family.js';

/** Multiplies by `1 + weight`. */
class OffsetRMSNorm extends RMSNorm {
  /** @internal */
  override [ABILITIES](): Abilities {
    return { gainOffset: 1 };
  }

  override forward(input: Tensor): Tensor {
    return rmsNorm(input, this.normalizedShape, { weight: this.weight?.add(1), eps: this.eps });
  }
}

/** Makes a decoder's layers on one device; on `'meta'` they take no memory. */
export class Parts {
  constructor(
    readonly family: DecoderFamily,
    readonly config: DecoderConfig,
    private readonly device: Device,
  ) {}

  /** Lets recipes call a module by Hugging Face's class name for this family, such as `LlamaRMSNorm`. */
  named<Made extends Module>(module: Made, suffix: string): Made {
    const names = [this.family.classPrefix + suffix, ...module.classNames()];
    return Object.assign(module, { classNames: () => names });
  }

  linear(inputs: number, outputs: number, bias: boolean = false, said: Abilities = {}): Linear {
    const layer = new Linear(inputs, outputs, { bias, device: this.device });
    normal_(layer.weight, 0, this.config.initializer_range);
    if (layer.bias) constant_(layer.bias, 0);
    const abilities = { ...layer[ABILITIES](), otherName: this.family.otherName, ...said };
    return Object.assign(layer, { [ABILITIES]: () => abilities });
  }

  embedding(rows: number = this.config.vocab_size): Embedding {
    const table = new Embedding(rows, this.config.hidden_size, { device: this.device });
    normal_(table.weight, 0, this.config.initializer_range);
    return table;
  }

  norm(width: number = this.config.hidden_size): RMSNorm {
    const Norm = this.family.hasSandwichNorms ? OffsetRMSNorm : RMSNorm;
    const norm = new Norm(width, { eps: this.config.rms_norm_eps, device: this.device });
    if (norm.weight && this.family.hasSandwichNorms) constant_(norm.weight, 0);
    return this.named(norm, 'RMSNorm');
  }

  layerNorm(): LayerNorm {
    return new LayerNorm(this.config.hidden_size, { eps: this.config.rms_norm_eps, device: this.device });
  }

  activation(): (x: Tensor) => Tensor {
    const { hidden_act: name } = this.config;
    if (name.startsWith('gelu')) return (x) => gelu(x, { approximate: name === 'gelu' ? 'none' : 'tanh' });
    return name === 'relu' ? relu : silu;
  }
}
