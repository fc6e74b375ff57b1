import { range } from '../../common/numbers.js';
import { withDefaults } from '../../common/objects.js';
import { Dropout, ReLU6 } from '../../nn/activations.js';
import { Sequential } from '../../nn/containers.js';
import { adaptiveAvgPool2d } from '../../nn/functional.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { BatchNorm2d } from '../../nn/normalization.js';
import { provenanceOf } from '../../nn/provenance.js';
import type { Tensor } from '../../tensor/tensor.js';
import { imageOptions, type VisionFamily } from './family.js';
import { convolution } from './resnet.js';

/** By default 1,000 classes and 3 channels. */
export interface MobileNetV2Options {
  numClasses: number;
  inChannels: number;
}

/** Expansion, channels, blocks and first stride of each stage: table 2 of the paper. */
const STAGES = [
  [1, 16, 1, 1],
  [6, 24, 2, 2],
  [6, 32, 3, 2],
  [6, 64, 4, 2],
  [6, 96, 3, 1],
  [6, 160, 3, 2],
  [6, 320, 1, 1],
];

function convBnRelu(...args: Parameters<typeof convolution>): Sequential {
  return new Sequential(convolution(...args), new BatchNorm2d(args[1]), new ReLU6());
}

class InvertedResidual extends Module {
  conv: Sequential;
  private readonly isResidual: boolean;

  constructor(inputs: number, outputs: number, stride: number, expansion: number) {
    super();
    const hidden = inputs * expansion;
    const expand = expansion === 1 ? [] : [convBnRelu(inputs, hidden, 1)];
    this.conv = new Sequential(
      ...expand,
      convBnRelu(hidden, hidden, 3, stride, hidden),
      convolution(hidden, outputs, 1),
      new BatchNorm2d(outputs),
    );
    this.isResidual = stride === 1 && inputs === outputs;
  }

  forward(x: Tensor): Tensor {
    return this.isResidual ? x.add(this.conv.forward(x)) : this.conv.forward(x);
  }
}

/** MobileNetV2 (Sandler et al., 2018), with torchvision's names. */
export class MobileNetV2 extends Module {
  features: Sequential;
  classifier: Sequential;

  constructor(options: Partial<MobileNetV2Options> = {}) {
    super();
    const { numClasses, inChannels } = withDefaults('MobileNetV2', options, {
      numClasses: 1000,
      inChannels: 3,
    });
    const blocks = STAGES.flatMap(([expansion, channels, count, stride], stage) =>
      range(count).map(
        (index) =>
          new InvertedResidual(
            index > 0 ? channels : (STAGES[stage - 1]?.[1] ?? 32),
            channels,
            index > 0 ? 1 : stride,
            expansion,
          ),
      ),
    );
    this.features = new Sequential(convBnRelu(inChannels, 32, 3, 2), ...blocks, convBnRelu(320, 1280, 1));
    this.classifier = new Sequential(new Dropout(0.2), new Linear(1280, numClasses));
    this.to({ memoryFormat: 'channels_last' });
    provenanceOf(this).config = {
      model_type: 'mobilenet_v2',
      num_labels: numClasses,
      input_shape: [inChannels, 224, 224],
    };
  }

  /** From normalised images `[N, C, H, W]` to logits `[N, numClasses]`. */
  forward(images: Tensor): Tensor {
    return this.classifier.forward(adaptiveAvgPool2d(this.features.forward(images), 1).flatten(1));
  }
}

/** The family of `MobileNetV2`. */
export const MOBILENET_V2: VisionFamily = {
  kind: 'vision',
  modelType: 'mobilenet_v2',
  create: (config) => new MobileNetV2(imageOptions(config)),
  recognizes: (shapeOf) => shapeOf(/features\.17\.conv\.3\.weight$/) !== undefined,
};
