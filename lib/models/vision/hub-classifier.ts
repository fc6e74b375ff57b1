// An image model of transformers': a backbone under its family's name, and perhaps a head.
import { asText } from '../../common/objects.js';
import { type Abilities, ABILITIES } from '../../nn/abilities.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { joinName } from '../../nn/names.js';
import { provenanceOf } from '../../nn/provenance.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import { asTensor, type Tensor } from '../../tensor/tensor.js';

/** From images `[N, C, H, W]` to logits `[N, classes]`; or, with no head, to features `[N, width]`. */
export abstract class HubClassifier extends Module {
  classifier: Module | null = null;

  /** `className` is transformers' for the model with a head, and `width` what that head reads. */
  protected constructor(private readonly head: { className: string; width: number }) {
    super();
  }

  protected abstract features(images: Tensor): Tensor;

  /** The head around its one layer. */
  protected headWith(layer: Linear): Module {
    return layer;
  }

  protected addHead(count: number): void {
    this.classifier = this.headWith(new Linear(this.head.width, count)).train(this.training);
    provenanceOf(this).config = { ...provenanceOf(this).config, architectures: [this.head.className] };
  }

  /** Called last by a subclass's constructor. */
  protected adopt(
    config: Config,
    { num_channels: channels, image_size: side = 224 }: { num_channels: number; image_size?: number },
  ): void {
    provenanceOf(this).config = { input_shape: [channels, side, side] };
    const isBare =
      Array.isArray(config.architectures) &&
      !config.architectures.some((name) => asText(name).includes('ForImageClassification'));
    if (!isBare) {
      this.addHead(typeof config.num_labels === 'number' ? config.num_labels : labelsOf(config).length);
    }
  }

  override [ABILITIES](): Abilities {
    const [layer] = this.classifier?.namedModules().findLast(([, module]) => module instanceof Linear) ?? [];
    return layer === undefined
      ? { addHead: (count) => this.addHead(count) }
      : { head: joinName('classifier', layer) };
  }

  forward(images: Tensor): Tensor {
    const features = this.features(images);
    return this.classifier ? asTensor(this.classifier.forward(features)) : features;
  }
}

/** A bare backbone's files lack its name, and may have a pooler that no head reads. */
export function underBackbone(backbone: string): (name: string) => string | undefined {
  return (name) => {
    const whole =
      name.startsWith(`${backbone}.`) || name.startsWith('classifier.') ? name : `${backbone}.${name}`;
    return whole.startsWith(`${backbone}.pooler.`) ? undefined : whole;
  };
}
