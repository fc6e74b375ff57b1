import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { withDefaults } from '../../common/objects.js';
import { ReLU } from '../../nn/activations.js';
import { Sequential } from '../../nn/containers.js';
import { Conv2d } from '../../nn/convolution.js';
import { kaimingNormal_ } from '../../nn/init.js';
import { Linear } from '../../nn/linear.js';
import { Module } from '../../nn/module.js';
import { BatchNorm2d } from '../../nn/normalization.js';
import { provenanceOf } from '../../nn/provenance.js';
import { AdaptiveAvgPool2d, MaxPool2d } from '../../nn/resizing.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import { type FindShape, imageOptions, type VisionFamily } from './family.js';

/** By default a ResNet-50 for 1,000 classes and 3 channels. */
export interface ResNetOptions {
  depth: 18 | 34 | 50 | 101 | 152;
  /** Doubles the inner channels of each bottleneck (Zagoruyko and Komodakis, 2016). */
  wide: boolean;
  numClasses: number;
  inChannels: number;
}

type Variant = Pick<ResNetOptions, 'depth' | 'wide'>;

const RESNET_BLOCKS = {
  18: [2, 2, 2, 2],
  34: [3, 4, 6, 3],
  50: [3, 4, 6, 3],
  101: [3, 4, 23, 3],
  152: [3, 8, 36, 3],
};

/** From torchvision's names to SparseML's. */
const SPARSEML_NAMES: [RegExp, (part: string) => string][] = [
  [/^(conv|bn)1(?=\.|$)/, (part) => `input.${part}`],
  [/^(relu)$/, () => 'input.act'],
  [/^(maxpool)$/, () => 'input.pool'],
  [/^(fc|avgpool)(?=\.|$)/, (part) => `classifier.${part}`],
  [/^layer(\d)/, (part) => `sections.${Number(part) - 1}`],
  [/\.downsample\.(\d)/, (part) => `.identity.${part === '0' ? 'conv' : 'bn'}`],
];

/** A convolution that keeps the image's size but for its stride, initialised as in He et al. (2015). */
export function convolution(
  inputs: number,
  outputs: number,
  kernel: number,
  stride: number = 1,
  groups: number = 1,
): Conv2d {
  const conv = new Conv2d(inputs, outputs, kernel, { stride, padding: kernel >> 1, groups, bias: false });
  kaimingNormal_(conv.weight, { mode: 'fan_out' });
  return conv;
}

function shortcut(inputs: number, outputs: number, stride: number): Sequential | null {
  return stride === 1 && inputs === outputs
    ? null
    : new Sequential(convolution(inputs, outputs, 1, stride), new BatchNorm2d(outputs));
}

class BasicBlock extends Module {
  conv1: Conv2d;
  bn1: BatchNorm2d;
  relu: ReLU = new ReLU();
  conv2: Conv2d;
  bn2: BatchNorm2d;
  downsample: Sequential | null;

  constructor(inputs: number, outputs: number, stride: number) {
    super();
    this.conv1 = convolution(inputs, outputs, 3, stride);
    this.bn1 = new BatchNorm2d(outputs);
    this.conv2 = convolution(outputs, outputs, 3);
    this.bn2 = new BatchNorm2d(outputs);
    this.downsample = shortcut(inputs, outputs, stride);
  }

  forward(x: Tensor): Tensor {
    const hidden = this.relu.forward(this.bn1.forward(this.conv1.forward(x)));
    return this.relu.forward(
      this.bn2.forward(this.conv2.forward(hidden)).add(this.downsample?.forward(x) ?? x),
    );
  }
}

class Bottleneck extends Module {
  conv1: Conv2d;
  bn1: BatchNorm2d;
  conv2: Conv2d;
  bn2: BatchNorm2d;
  conv3: Conv2d;
  bn3: BatchNorm2d;
  relu: ReLU = new ReLU();
  downsample: Sequential | null;

  constructor(inputs: number, width: number, outputs: number, stride: number) {
    super();
    this.conv1 = convolution(inputs, width, 1);
    this.bn1 = new BatchNorm2d(width);
    this.conv2 = convolution(width, width, 3, stride);
    this.bn2 = new BatchNorm2d(width);
    this.conv3 = convolution(width, outputs, 1);
    this.bn3 = new BatchNorm2d(outputs);
    this.downsample = shortcut(inputs, outputs, stride);
  }

  forward(x: Tensor): Tensor {
    let hidden = this.relu.forward(this.bn1.forward(this.conv1.forward(x)));
    hidden = this.relu.forward(this.bn2.forward(this.conv2.forward(hidden)));
    return this.relu.forward(
      this.bn3.forward(this.conv3.forward(hidden)).add(this.downsample?.forward(x) ?? x),
    );
  }
}

/** A residual network (He et al., 2016) with torchvision's names. Recipes may use SparseML's too. */
export class ResNet extends Module {
  conv1: Conv2d;
  bn1: BatchNorm2d = new BatchNorm2d(64);
  relu: ReLU = new ReLU();
  maxpool: MaxPool2d = new MaxPool2d(3, { stride: 2, padding: 1 });
  layer1: Sequential;
  layer2: Sequential;
  layer3: Sequential;
  layer4: Sequential;
  avgpool: AdaptiveAvgPool2d = new AdaptiveAvgPool2d(1);
  fc: Linear;

  constructor(options: Partial<ResNetOptions> = {}) {
    super();
    const { depth, wide, numClasses, inChannels } = withDefaults<ResNetOptions>('ResNet', options, {
      depth: 50,
      wide: false,
      numClasses: 1000,
      inChannels: 3,
    });
    if (!(depth in RESNET_BLOCKS) || (wide && depth < 50)) {
      throw new InputError('A ResNet has a depth of 18, 34, 50, 101 or 152; a wide one at least 50.');
    }
    this.conv1 = convolution(inChannels, 64, 7, 2);
    let channels = 64;
    [this.layer1, this.layer2, this.layer3, this.layer4] = RESNET_BLOCKS[depth].map((count, stage) => {
      const width = 64 << stage;
      const blocks = range(count).map((index) => {
        const inputs = channels;
        const stride = stage > 0 && index === 0 ? 2 : 1;
        channels = depth < 50 ? width : 4 * width;
        return depth < 50
          ? new BasicBlock(inputs, channels, stride)
          : new Bottleneck(inputs, wide ? 2 * width : width, channels, stride);
      });
      return new Sequential(blocks);
    });
    this.fc = new Linear(channels, numClasses);
    this.to({ memoryFormat: 'channels_last' });
    provenanceOf(this).config = {
      model_type: modelTypeOf({ depth, wide }),
      num_labels: numClasses,
      input_shape: [inChannels, 224, 224],
    };
  }

  /** @internal */
  override aliasOf(name: string): string {
    return SPARSEML_NAMES.reduce(
      (alias, [pattern, replace]) => alias.replace(pattern, (_, part: string) => replace(part)),
      name,
    );
  }

  /** From normalised images `[N, C, H, W]` to logits `[N, numClasses]`. */
  forward(images: Tensor): Tensor {
    const stem = this.maxpool.forward(this.relu.forward(this.bn1.forward(this.conv1.forward(images))));
    const features = [this.layer1, this.layer2, this.layer3, this.layer4].reduce(
      (x, layer) => layer.forward(x),
      stem,
    );
    return this.fc.forward(this.avgpool.forward(features).flatten(1));
  }
}

function modelTypeOf({ depth, wide }: Variant): string {
  return wide ? `wide_resnet${depth}_2` : `resnet${depth}`;
}

/** The third stage tells them apart: by its blocks' kind, their number and their width. */
function variantIn(shapeOf: FindShape): Variant | undefined {
  const inThirdStage = (rest: string): Shape | undefined =>
    shapeOf(new RegExp(`(layer3|sections\\.2)\\.${rest}\\.weight$`));
  const first = inThirdStage('0.conv1');
  if (!first) return undefined;
  const deepestFirst = inThirdStage('0.conv3') ? ([152, 101, 50] as const) : ([34, 18] as const);
  const depth = deepestFirst.find((candidate) => inThirdStage(`${RESNET_BLOCKS[candidate][2] - 1}.conv1`));
  return { depth: depth ?? deepestFirst[deepestFirst.length - 1], wide: first[0] === 512 };
}

function resnetFamily(variant: Variant): VisionFamily {
  return {
    kind: 'vision',
    modelType: modelTypeOf(variant),
    create: (config) => new ResNet({ ...variant, ...imageOptions(config) }),
    recognizes(shapeOf) {
      const found = variantIn(shapeOf);
      return found?.depth === variant.depth && found.wide === variant.wide;
    },
  };
}

/** torchvision's ResNets, each under its own `model_type`. */
export const RESNETS: VisionFamily[] = [
  ...([18, 34, 50, 101, 152] as const).map((depth) => resnetFamily({ depth, wide: false })),
  ...([50, 101] as const).map((depth) => resnetFamily({ depth, wide: true })),
];
