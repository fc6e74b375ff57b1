// Every model family, by its `model_type` in config.json. A new one is one file, and one line here.
import { describeValue, InputError } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import type { StoredTensors } from '../formats/safetensors.js';
import { type Config, heritageOf } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import type { DecoderFamily } from './decoders/family.js';
import { LLAMA } from './decoders/llama.js';
import { MISTRAL } from './decoders/mistral.js';
import { MIXTRAL } from './decoders/mixtral.js';
import { QWEN2 } from './decoders/qwen2.js';
import { QWEN3_MOE } from './decoders/qwen3-moe.js';
import { QWEN3 } from './decoders/qwen3.js';
import { BERT } from './encoders/bert.js';
import { readEncoderConfig } from './encoders/config.js';
import { DISTILBERT } from './encoders/distilbert.js';
import type { EncoderFamily } from './encoders/family.js';
import { ROBERTA } from './encoders/roberta.js';
import { CONVNET } from './vision/convnet.js';
import type { FindShape, VisionFamily } from './vision/family.js';
import { MOBILENET_V2 } from './vision/mobilenet.js';
import { RESNETS } from './vision/resnet.js';

const FAMILIES = [
  BERT,
  ROBERTA,
  DISTILBERT,
  LLAMA,
  MISTRAL,
  QWEN2,
  QWEN3,
  MIXTRAL,
  QWEN3_MOE,
  CONVNET,
  ...RESNETS,
  MOBILENET_V2,
];

interface FamilyOfKind {
  encoder: EncoderFamily<EncoderType>;
  decoder: DecoderFamily;
  vision: VisionFamily;
}

type Kind = keyof FamilyOfKind;

/** The `model_type` of an encoder. */
export type EncoderType = Extract<(typeof FAMILIES)[number], { kind: 'encoder' }>['modelType'];

/** The families of one kind. */
export function familiesOf<Wanted extends Kind>(kind: Wanted): FamilyOfKind[Wanted][] {
  const all: FamilyOfKind[Kind][] = FAMILIES;
  return all.filter((family): family is FamilyOfKind[Wanted] => family.kind === kind);
}

/** The kind of model that a config describes, if its `model_type` is known. */
export function modelKindOf(config: Config): Kind | undefined {
  return FAMILIES.find(({ modelType }) => modelType === config.model_type)?.kind;
}

/** The family that a config describes, which must be of this kind. */
export function familyOf<Wanted extends Kind>(config: Config, kind: Wanted): FamilyOfKind[Wanted] {
  if (!isPlainObject(config)) {
    throw new InputError(
      `A model is made from the contents of a config.json, but got ${describeValue(config)}.`,
    );
  }
  const families = familiesOf(kind);
  const family = families.find(({ modelType }) => modelType === config.model_type);
  if (family) return family;
  const types = families.map(({ modelType }) => modelType).join(', ');
  const found = config.model_type === undefined ? 'missing' : describeValue(config.model_type);
  throw new InputError(`In config.json, 'model_type' must be one of ${types}, but is ${found}.`);
}

/** The encoders' names for a message, as in "BERT, RoBERTa or DistilBERT". */
export function describeEncoders(): string {
  const titles = familiesOf('encoder').map(({ title }) => title);
  return `${titles.slice(0, -1).join(', ')} or ${titles.at(-1)}`;
}

/** The most tokens that an encoder with this config takes. */
export function maxTokensOf(config: Config): number {
  const family = familyOf(config, 'encoder');
  return family.maxTokens(readEncoderConfig(config, family.configKeys));
}

/** Takes SparseML's spellings too, such as `resnet_v1-50` and `resnet50_2xwidth`. */
function visionFamilyNamed(given: string): VisionFamily {
  const squeeze = (name: string): string => name.toLowerCase().replace(/[-_]/g, '');
  const wanted = squeeze(given)
    .replace('resnetv1', 'resnet')
    .replace(/^(.*)2xwidth$/, (_, base: string) => `wide${base}2`);
  const families = familiesOf('vision');
  const family = families.find(({ modelType }) => squeeze(modelType) === wanted);
  if (family) return family;
  const names = families.map(({ modelType }) => modelType);
  throw new InputError(`There is no architecture '${given}'.${suggest(given, names)}`);
}

/** An image classifier with random weights. */
export function createVisionModel(config: Config & { model_type: string }): Module {
  const family = visionFamilyNamed(config.model_type);
  const model = family.create(config);
  heritageOf(model).config = { ...heritageOf(model).config, ...config, model_type: family.modelType };
  return model;
}

/** What a bare state dict's names and shapes say of its vision model. */
export function guessConfig(tensors: StoredTensors): Config {
  const shapeOf: FindShape = (pattern) =>
    [...tensors].find(([name]) => pattern.test(name.replaceAll('module.', '')))?.[1].shape;
  const head = shapeOf(/(^|\.)(fc|classifier\.1)\.weight$/);
  const family = familiesOf('vision').find((candidate) => candidate.recognizes?.(shapeOf));
  return { ...(head && { num_labels: head[0] }), ...(family && { model_type: family.modelType }) };
}
