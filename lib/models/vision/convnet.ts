import { withDefaults } from '../../common/objects.js';
import { ReLU } from '../../nn/activations.js';
import { Conv2d } from '../../nn/convolution.js';
import { maxPool2d } from '../../nn/functional.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { BatchNorm2d } from '../../nn/normalization.js';
import { provenanceOf } from '../../nn/provenance.js';
import { inputShapeIn, numberIn } from '../../runtime/format/config.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import type { VisionFamily } from './family.js';

/** By default 10 classes, and images of `[1, 28, 28]`. */
export interface ConvNetOptions {
  numClasses: number;
  /** `[channels, height, width]`. */
  inputShape: Shape;
}

/** A small classifier: two conv-BN-ReLU-pool blocks of 16 and 32 channels, and a hidden layer of 128. */
export class ConvNet extends Module {
  conv1: Conv2d;
  bn1: BatchNorm2d = new BatchNorm2d(16);
  relu1: ReLU = new ReLU();
  conv2: Conv2d;
  bn2: BatchNorm2d = new BatchNorm2d(32);
  relu2: ReLU = new ReLU();
  fc1: Linear;
  relu3: ReLU = new ReLU();
  fc2: Linear;

  constructor(options: Partial<ConvNetOptions> = {}) {
    super();
    const { numClasses, inputShape } = withDefaults<ConvNetOptions>('ConvNet', options, {
      numClasses: 10,
      inputShape: [1, 28, 28],
    });
    const [channels, height, width] = inputShape;
    this.conv1 = new Conv2d(channels, 16, 3, { padding: 1, bias: false });
    this.conv2 = new Conv2d(16, 32, 3, { padding: 1, bias: false });
    this.fc1 = new Linear(32 * (height >> 2) * (width >> 2), 128);
    this.fc2 = new Linear(128, numClasses);
    this.to({ memoryFormat: 'channels_last' });
    provenanceOf(this).config = {
      model_type: 'convnet',
      num_labels: numClasses,
      input_shape: [...inputShape],
    };
  }

  /** From images `[N, C, H, W]` in [0, 1] to logits `[N, numClasses]`. */
  forward(images: Tensor): Tensor {
    let x = maxPool2d(this.relu1.forward(this.bn1.forward(this.conv1.forward(images))), 2);
    x = maxPool2d(this.relu2.forward(this.bn2.forward(this.conv2.forward(x))), 2);
    return this.fc2.forward(this.relu3.forward(this.fc1.forward(x.flatten(1))));
  }
}

/** The family of `ConvNet`. */
export const CONVNET: VisionFamily = {
  kind: 'vision',
  modelType: 'convnet',
  create: (config) =>
    new ConvNet({ numClasses: numberIn(config, 'num_labels'), inputShape: inputShapeIn(config) }),
};
