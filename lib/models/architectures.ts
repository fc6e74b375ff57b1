import { InputError } from '../common/errors.js';
import { suggest } from '../common/spelling.js';
import type { StoredTensors } from '../formats/safetensors.js';
import { type Config, heritageOf } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import { ConvNet } from './vision/convnet.js';
import { MobileNetV2 } from './vision/mobilenet.js';
import { ResNet, type ResNetOptions } from './vision/resnet.js';

type Build = (config: Config) => Module;

function imageOptions({ num_labels, input_shape }: Config): { numClasses?: number; inChannels?: number } {
  return {
    numClasses: num_labels as number | undefined,
    inChannels: (input_shape as number[] | undefined)?.[0],
  };
}

const resnet =
  (depth: ResNetOptions['depth'], wide: boolean = false): Build =>
  (config) =>
    new ResNet({ depth, wide, ...imageOptions(config) });

/** By `model_type` in config.json. A new architecture is one more line. */
const ARCHITECTURES: Record<string, Build> = {
  convnet: (config) =>
    new ConvNet({ numClasses: config.num_labels as number, inputShape: config.input_shape as number[] }),
  resnet18: resnet(18),
  resnet34: resnet(34),
  resnet50: resnet(50),
  resnet101: resnet(101),
  resnet152: resnet(152),
  wide_resnet50_2: resnet(50, true),
  wide_resnet101_2: resnet(101, true),
  mobilenet_v2: (config) => new MobileNetV2(imageOptions(config)),
};

/** Takes SparseML's spellings too, such as `resnet_v1-50` and `resnet50_2xwidth`. */
function canonicalName(given: string): string {
  const squeeze = (name: string): string => name.toLowerCase().replace(/[-_]/g, '');
  const wanted = squeeze(given)
    .replace('resnetv1', 'resnet')
    .replace(/^(.*)2xwidth$/, (_, base: string) => `wide${base}2`);
  const name = Object.keys(ARCHITECTURES).find((known) => squeeze(known) === wanted);
  if (name === undefined)
    throw new InputError(`There is no architecture '${given}'.${suggest(given, Object.keys(ARCHITECTURES))}`);
  return name;
}

export function fromConfig(config: Config & { model_type: string }): Module {
  const type = canonicalName(config.model_type);
  const model = ARCHITECTURES[type](config);
  heritageOf(model).config = { ...heritageOf(model).config, ...config, model_type: type };
  return model;
}

/** What a bare state dict's names and shapes say of its vision model. */
export function guessConfig(tensors: StoredTensors): Config {
  const shapeOf = (pattern: RegExp): readonly number[] | undefined =>
    [...tensors].find(([name]) => pattern.test(name.replaceAll('module.', '')))?.[1].shape;
  const head = shapeOf(/(^|\.)(fc|classifier\.1)\.weight$/);
  const config: Config = head ? { num_labels: head[0] } : {};
  if (shapeOf(/features\.17\.conv\.3\.weight$/)) return { ...config, model_type: 'mobilenet_v2' };
  const inThirdStage = (rest: string): readonly number[] | undefined =>
    shapeOf(new RegExp(`(layer3|sections\\.2)\\.${rest}\\.weight$`));
  const [first, isBottleneck] = [inThirdStage('0.conv1'), inThirdStage('0.conv3')];
  if (!first) return config;
  const depth = isBottleneck
    ? inThirdStage('35.conv1')
      ? 152
      : inThirdStage('22.conv1')
        ? 101
        : 50
    : inThirdStage('5.conv1')
      ? 34
      : 18;
  return { ...config, model_type: first[0] === 512 ? `wide_resnet${depth}_2` : `resnet${depth}` };
}
