import { constant_, normal_ } from '../../nn/init.js';
import { Embedding, Linear } from '../../nn/linear.js';
import type { Module } from '../../nn/module.js';
import { RMSNorm } from '../../nn/normalization.js';
import type { Device } from '../../tensor/device.js';
import type { DecoderConfig } from './config.js';
import type { DecoderFamily } from './family.js';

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

  linear(inputs: number, outputs: number, bias: boolean = false): Linear {
    const layer = new Linear(inputs, outputs, { bias, device: this.device });
    normal_(layer.weight, 0, this.config.initializer_range);
    if (layer.bias) constant_(layer.bias, 0);
    return layer;
  }

  embedding(): Embedding {
    const table = new Embedding(this.config.vocab_size, this.config.hidden_size, { device: this.device });
    normal_(table.weight, 0, this.config.initializer_range);
    return table;
  }

  norm(width: number = this.config.hidden_size): RMSNorm {
    return this.named(new RMSNorm(width, { eps: this.config.rms_norm_eps, device: this.device }), 'RMSNorm');
  }
}
