// transformers' ResNet, whose config gives each stage's depth and width.
import { z } from 'zod';
import { range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { ReLU } from '../../nn/activations.js';
import { Sequential } from '../../nn/containers.js';
import type { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { BatchNorm2d } from '../../nn/normalization.js';
import { AdaptiveAvgPool2d, Flatten, MaxPool2d } from '../../nn/resizing.js';
import type { Config } from '../../runtime/format/config.js';
import type { Tensor } from '../../tensor/tensor.js';
import { readConfig } from '../read-config.js';
import type { VisionFamily } from './family.js';
import { HubClassifier, underBackbone } from './hub-classifier.js';
import { convolution } from './resnet.js';

const sizes = z.array(z.int().positive()).min(1);

const schema = z
  .object({
    num_channels: z.int().positive().default(3),
    embedding_size: z.int().positive().default(64),
    hidden_sizes: sizes.default([256, 512, 1024, 2048]),
    depths: sizes.default([3, 4, 6, 3]),
    layer_type: z.enum(['basic', 'bottleneck']).default('bottleneck'),
    hidden_act: z.literal('relu').default('relu'),
    downsample_in_first_stage: z.boolean().default(false),
    downsample_in_bottleneck: z.boolean().default(false),
  })
  .refine(
    (config) => config.depths.length === config.hidden_sizes.length,
    'depths and hidden_sizes must have one length.',
  );

type ResNetConfig = z.output<typeof schema>;

function convLayer(
  inputs: number,
  outputs: number,
  kernel: number,
  stride: number,
  activates: boolean,
): Sequential {
  const layers = {
    convolution: convolution(inputs, outputs, kernel, stride),
    normalization: new BatchNorm2d(outputs),
  };
  return new Sequential(activates ? { ...layers, activation: new ReLU() } : layers);
}

function branchOf(config: ResNetConfig, inputs: number, outputs: number, stride: number): Sequential[] {
  if (config.layer_type === 'basic') {
    return [convLayer(inputs, outputs, 3, stride, true), convLayer(outputs, outputs, 3, 1, false)];
  }
  const inner = Math.floor(outputs / 4);
  const [first, second] = config.downsample_in_bottleneck ? [stride, 1] : [1, stride];
  return [
    convLayer(inputs, inner, 1, first, true),
    convLayer(inner, inner, 3, second, true),
    convLayer(inner, outputs, 1, 1, false),
  ];
}

class ResNetLayer extends Module {
  shortcut: Sequential | null;
  layer: Sequential;

  constructor(config: ResNetConfig, inputs: number, outputs: number, stride: number) {
    super();
    this.shortcut = inputs === outputs && stride === 1 ? null : convLayer(inputs, outputs, 1, stride, false);
    this.layer = new Sequential(branchOf(config, inputs, outputs, stride));
  }

  forward(x: Tensor): Tensor {
    return this.layer
      .forward(x)
      .add(this.shortcut?.forward(x) ?? x)
      .relu();
  }
}

function stageOf(config: ResNetConfig, index: number): Sequential {
  const outputs = config.hidden_sizes[index];
  const stride = index > 0 || config.downsample_in_first_stage ? 2 : 1;
  const first = new ResNetLayer(
    config,
    config.hidden_sizes[index - 1] ?? config.embedding_size,
    outputs,
    stride,
  );
  const others = range(config.depths[index] - 1).map(() => new ResNetLayer(config, outputs, outputs, 1));
  return new Sequential({ layers: new Sequential([first, ...others]) });
}

/** Its features are the last stage's channels, averaged. */
class HubResNet extends HubClassifier {
  resnet: Sequential;

  constructor(given: Config) {
    const config = readConfig(schema, given);
    super({ className: 'ResNetForImageClassification', width: present(config.hidden_sizes.at(-1)) });
    const stem = convLayer(config.num_channels, config.embedding_size, 7, 2, true);
    this.resnet = new Sequential({
      embedder: new Sequential({ embedder: stem, pooler: new MaxPool2d(3, { stride: 2, padding: 1 }) }),
      encoder: new Sequential({
        stages: new Sequential(config.depths.map((_, index) => stageOf(config, index))),
      }),
      pooler: new AdaptiveAvgPool2d(1),
    });
    this.to({ memoryFormat: 'channels_last' });
    this.adopt(given, config);
  }

  protected override headWith(layer: Linear): Module {
    return new Sequential(new Flatten(), layer);
  }

  protected features(images: Tensor): Tensor {
    return this.resnet.forward(images).flatten(1);
  }
}

/** The family of `microsoft/resnet-50`. */
export const HUB_RESNET: VisionFamily = {
  kind: 'vision',
  modelType: 'resnet',
  create: (config) => new HubResNet(config),
  rename: underBackbone('resnet'),
};
