// Every model family, by its `model_type` in config.json. A new one is one file, and one line here.
import { describeValue, InputError, printable } from '../common/errors.js';
import { asText, isPlainObject, type Json } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import type { StoredTensors } from '../formats/safetensors.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import type { Config } from '../runtime/format/config.js';
import { TASK_KEY } from '../runtime/tasks/registry.js';
import type { DecoderFamily } from './decoders/family.js';
import { GEMMA3 } from './decoders/gemma3.js';
import { GPT2 } from './decoders/gpt2.js';
import { LLAMA } from './decoders/llama.js';
import { MISTRAL } from './decoders/mistral.js';
import { MIXTRAL } from './decoders/mixtral.js';
import { PHI3 } from './decoders/phi3.js';
import { QWEN2 } from './decoders/qwen2.js';
import { QWEN3_MOE } from './decoders/qwen3-moe.js';
import { QWEN3 } from './decoders/qwen3.js';
import { ALBERT } from './encoders/albert.js';
import { BERT } from './encoders/bert.js';
import { readEncoderConfig } from './encoders/config.js';
import { DEBERTA_V2 } from './encoders/deberta.js';
import { embedderFamilyOf } from './encoders/decoder-embedder.js';
import { DISTILBERT } from './encoders/distilbert.js';
import { ELECTRA } from './encoders/electra.js';
import type { EncoderFamily } from './encoders/family.js';
import { IMPORTED } from './encoders/imported.js';
import { MODERNBERT } from './encoders/modernbert.js';
import { MPNET } from './encoders/mpnet.js';
import { NOMIC_BERT } from './encoders/nomic-bert.js';
import { ROBERTA } from './encoders/roberta.js';
import { T5 } from './encoders/t5.js';
import { TINY } from './encoders/tiny.js';
import { XLM_ROBERTA } from './encoders/xlm-roberta.js';
import { CONVNET } from './vision/convnet.js';
import { DINOV2 } from './vision/dinov2.js';
import type { FindShape, VisionFamily } from './vision/family.js';
import { HUB_RESNET } from './vision/hub-resnet.js';
import { MOBILENET_V2 } from './vision/mobilenet.js';
import { RESNETS } from './vision/resnet.js';
import { VIT } from './vision/vit.js';

const FAMILIES = [
  BERT,
  ROBERTA,
  DISTILBERT,
  XLM_ROBERTA,
  MPNET,
  ELECTRA,
  MODERNBERT,
  DEBERTA_V2,
  NOMIC_BERT,
  ALBERT,
  T5,
  TINY,
  ...IMPORTED,
  LLAMA,
  MISTRAL,
  QWEN2,
  QWEN3,
  MIXTRAL,
  QWEN3_MOE,
  GPT2,
  GEMMA3,
  PHI3,
  ...[LLAMA, MISTRAL, QWEN2, QWEN3].map(embedderFamilyOf),
  CONVNET,
  ...RESNETS,
  MOBILENET_V2,
  VIT,
  DINOV2,
  HUB_RESNET,
];

interface FamilyOfKind {
  encoder: EncoderFamily<EncoderType>;
  decoder: DecoderFamily;
  vision: VisionFamily;
}

type Kind = keyof FamilyOfKind;

/** An encoder's name inside its model. */
export type EncoderType = Extract<(typeof FAMILIES)[number], { kind: 'encoder' }>['encoderName'];

/** The families of one kind. */
export function familiesOf<Wanted extends Kind>(kind: Wanted): FamilyOfKind[Wanted][] {
  const all: FamilyOfKind[Kind][] = FAMILIES;
  return all.filter((family): family is FamilyOfKind[Wanted] => family.kind === kind);
}

/** True if the config's `model_type` can be an encoder, as some language models can for embeddings. */
export function canEncode(config: Config): boolean {
  return familiesOf('encoder').some(({ modelType }) => modelType === config.model_type);
}

/** The kind of model that a config describes, if its `model_type` is known. */
export function modelKindOf(config: Config): Kind | undefined {
  const classifies = asText(config.architectures ?? '').includes('ForSequenceClassification');
  if ((TASK_KEY in config || classifies) && canEncode(config)) return 'encoder';
  return FAMILIES.find(({ modelType }) => modelType === config.model_type)?.kind;
}

/** The refusal of a `model_type` that is none of these kinds. */
export function unknownModelType(
  source: string,
  type: unknown,
  kinds: Kind[] = ['encoder', 'decoder', 'vision'],
): InputError {
  const titles = {
    encoder: 'text encoders and embedders',
    decoder: 'language models',
    vision: 'image classifiers',
  };
  const lists = kinds.map(
    (kind) =>
      `\n  ${titles[kind]}: ${familiesOf(kind)
        .map(({ modelType }) => modelType)
        .join(', ')}`,
  );
  const found =
    type === undefined ? 'has no model_type' : `has the model_type ${printable(asText(type as Json))}`;
  return new InputError(
    `The config.json of ${source} ${found}. These are supported:${lists.join('')}\n` +
      'To bring another, export it with torch.export or to ONNX, or trace it with torch.jit.trace, and pass that file to models.fromPretrained; or write it as an nn.Module, and fill it with loadCheckpoint.',
  );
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

/** The most tokens that an encoder with this config takes. */
export function maxTokensOf(config: Config): number {
  const family = familyOf(config, 'encoder');
  return family.maxTokens(readEncoderConfig(config, family));
}

/** True if such an encoder's attention knows how far apart tokens are. */
export function usesDistances(config: Config): boolean {
  const family = familyOf(config, 'encoder');
  return family.usesDistances?.(readEncoderConfig(config, family)) ?? false;
}

/** Takes SparseML's spellings too, such as `resnet_v1-50` and `resnet50_2xwidth`. */
export function visionFamilyNamed(given: string): VisionFamily {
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
  provenanceOf(model).config = { ...provenanceOf(model).config, ...config, model_type: family.modelType };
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
