// What the hub's folders say of an image model beside its weights: how to prepare images, and its classes' names.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../../common/errors.js';
import { packageRoot, readJsonObject, readText } from '../../common/files.js';
import { asText, isJsonObject, type Json, mapValues, parseJson } from '../../common/objects.js';
import { labelConfig } from '../../nn/class-names.js';
import type { Provenance } from '../../nn/provenance.js';
import type { Config } from '../../runtime/format/config.js';
import { IMAGENET } from '../../runtime/images/geometry.js';
import {
  checkedProcessing,
  type ImageProcessing,
  ownProcessingOf,
  PROCESSING_KEY,
} from '../../runtime/images/processing.js';

/** transformers' file of image settings. */
export const PROCESSOR_FILE = 'preprocessor_config.json';

/** By Pillow's numbers. */
const RESAMPLING: Partial<Record<number, string>> = { 1: 'lanczos', 2: 'bilinear', 3: 'bicubic' };
/** From this side on, ConvNeXt's processor, which ResNets share, stretches an image and does not crop it. */
const STRETCHED_SIDE = 384;
const IMAGENET_CLASSES = 1000;

const squareOf = (given: Json | undefined): Json | undefined =>
  typeof given === 'number' ? { width: given, height: given } : given;

/** A processor's settings, with the defaults of its kind. */
function fromProcessor(given: Config, modelType: Json | undefined): ImageProcessing {
  const kind = JSON.stringify(given.image_processor_type ?? given.feature_extractor_type ?? modelType ?? '');
  const cropsByShare = given.crop_pct !== undefined || /ConvNext|resnet/.test(kind);
  const crops = given.do_center_crop ?? /Bit|CLIP|dinov2/.test(kind);
  const { size = 224 } = given;
  const meansShorterSide = (cropsByShare || crops) && !/DeiT|Beit/.test(kind);
  const bareSize = meansShorterSide ? size : undefined;
  const shorter = isJsonObject(size) ? size.shortest_edge : bareSize;
  let geometry = {
    resize: shorter ?? squareOf(size),
    size: squareOf(crops ? (given.crop_size ?? 224) : (shorter ?? size)),
  };
  if (cropsByShare && typeof shorter === 'number') {
    const resize =
      shorter < STRETCHED_SIDE
        ? Math.trunc(shorter / Number(given.crop_pct ?? IMAGENET.cropShare))
        : squareOf(shorter);
    geometry = { resize, size: squareOf(shorter) };
  }
  if (given.do_resize === false) {
    throw new InputError(
      `${PROCESSOR_FILE} leaves images at their own size, but a model here takes one. Set do_resize to true.`,
    );
  }
  const byChannel = (values: Json | undefined, neutral: number): Json => {
    const own = given.do_normalize === false ? neutral : (values ?? 0.5);
    return typeof own === 'number' ? [own, own, own] : own;
  };
  const processing = {
    ...geometry,
    filter: RESAMPLING[Number(given.resample ?? (/Bit|CLIP|dinov2|ConvNext|resnet/.test(kind) ? 3 : 2))],
    rounds_margins: false,
    scale: given.do_rescale === false ? 1 : (given.rescale_factor ?? 1 / 255),
    mean: byChannel(given.image_mean, 0),
    std: byChannel(given.image_std, 1),
  };
  return checkedProcessing(processing, PROCESSOR_FILE);
}

function fromTimm({
  input_size: shape,
  crop_pct: share,
  crop_mode: mode = 'center',
  interpolation,
  mean,
  std,
}: Config): ImageProcessing {
  const [, height, width] = Array.isArray(shape) ? shape.map(Number) : [];
  const widened = (side: number): number => Math.floor(side / Number(share ?? IMAGENET.cropShare));
  const resize =
    mode === 'center' && height === width
      ? widened(height)
      : mode === 'squash' && { width: widened(width), height: widened(height) };
  const processing = {
    resize,
    size: { width, height },
    filter: interpolation,
    rounds_margins: true,
    scale: 1 / 255,
    mean,
    std,
  };
  return checkedProcessing(processing, "config.json's pretrained_cfg");
}

/** A folder may list names, or descriptions by name. One of 1,000 classes that lists none has ImageNet's. */
function timmLabels({
  label_names: names,
  label_descriptions: descriptions,
  num_classes: count,
}: Config): string[] | undefined {
  if (Array.isArray(names)) {
    return names
      .map(asText)
      .map((name) => (isJsonObject(descriptions) ? asText(descriptions[name] ?? name) : name));
  }
  const file = path.join(packageRoot, 'data', 'imagenet', 'labels.txt');
  return count === IMAGENET_CLASSES ? readText(file, 'list of classes').trim().split(/\r?\n/) : undefined;
}

function withProcessing(processing: ImageProcessing): Config {
  return {
    [PROCESSING_KEY]: processing,
    input_shape: [processing.mean.length, processing.size.height, processing.size.width],
  };
}

/** The keys that a timm or transformers folder amounts to in our config.json. A checkpoint of ours has them already. */
export function hubImageConfig(folder: string, config: Config): Config {
  if (PROCESSING_KEY in config) return {};
  const { pretrained_cfg: timm, architecture } = config;
  if (isJsonObject(timm) && architecture !== undefined) {
    if (config.model_args) {
      throw new InputError(
        "config.json's model_args change timm's architecture. Export the model with torch.export or to ONNX.",
      );
    }
    const labels = timmLabels({ ...timm, ...config });
    const classes = {
      num_labels: config.num_classes ?? timm.num_classes,
      ...(labels && labelConfig(labels)),
    };
    return { model_type: architecture, ...classes, ...withProcessing(fromTimm(timm)) };
  }
  const file = path.join(folder, PROCESSOR_FILE);
  const processor = fs.existsSync(file) ? readJsonObject(file, 'image settings') : undefined;
  // Models of sound have such a file too.
  return processor && !('sampling_rate' in processor)
    ? withProcessing(fromProcessor(processor, config.model_type))
    : {};
}

/** A model's config and files, with the size of image that it was last trained at in the place of its first. */
export function describedAtOwnSize({ config = {}, files }: Provenance): {
  config: Config;
  files: Provenance['files'];
} {
  const own = ownProcessingOf(config);
  const first = own && checkedProcessing(config[PROCESSING_KEY], 'config.json');
  if (!own || !first || own.size.height === first.size.height) return { config, files };
  const scaled = (size: Json): Json =>
    isJsonObject(size)
      ? mapValues(size, scaled)
      : size && Math.round((Number(size) * own.size.height) / first.size.height);
  const rewritten = (contents: string | Uint8Array): string => {
    const settings = parseJson(Buffer.from(contents).toString()) as Config;
    return JSON.stringify(
      mapValues(settings, (value, key) => (/^(crop_)?size$/.test(key) ? scaled(value) : value)),
      null,
      2,
    );
  };
  return {
    config: { ...config, [PROCESSING_KEY]: own },
    files: mapValues(files, (contents, name) => (name === PROCESSOR_FILE ? rewritten(contents) : contents)),
  };
}
