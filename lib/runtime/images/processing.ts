// How an image file becomes a model's input.
import type { Backend } from '../engine/engine.js';
import { type Config, inputShapeIn } from '../format/config.js';
import { isCount } from '../format/signature.js';
import { host } from '../hosts/current.js';
import { InputError, memberOf } from '../support/errors.js';
import { roundHalfEven } from '../support/numbers.js';
import { keysOf, mapValues } from '../support/objects.js';
import { IMAGENET, scaledToSide, type Size } from './geometry.js';
import type { Pixels, Taps } from './pixels.js';
import { FILTERS, resampleInTurns, tapsOf } from './resampling.js';
import { type ImageSource, isBlob, isRaw, pixelsOf } from './sources.js';

/** The key of config.json that holds a model's own processing. */
export const PROCESSING_KEY = 'sparsetorch_images';

/** A model's preprocessing. */
export type ImageProcessing = {
  /** The image is resized to this size, or so that its shorter side has this length. */
  resize: number | Size;
  filter: keyof typeof FILTERS;
  /** Then its middle is cut to this. */
  size: Size;
  /** Where the margins cannot be equal: timm rounds, and transformers rounds down. */
  rounds_margins: boolean;
  /** A value is `(byte * scale - mean) / std`, with a mean and a deviation for each channel. */
  scale: number;
  mean: number[];
  std: number[];
};

const isSide = (value: unknown): boolean => isCount(value) && value >= 1 && value <= 8192;
const isSize = (value: unknown): boolean =>
  isSide(memberOf(value, 'width')) && isSide(memberOf(value, 'height'));
const areAbove = (values: unknown, least: number): boolean =>
  Array.isArray(values) &&
  values.length > 0 &&
  values.every((value) => Number.isFinite(value) && value > least);

const CHECKS: Record<keyof ImageProcessing, (value: unknown) => boolean> = {
  resize: (value) => isSide(value) || isSize(value),
  filter: (value) => keysOf(FILTERS).some((name) => name === value),
  size: isSize,
  rounds_margins: (value) => typeof value === 'boolean',
  scale: Number.isFinite,
  mean: (values) => areAbove(values, -Infinity),
  std: (values) => areAbove(values, 0),
};

/** Checks a processing that was read from `source`. */
export function checkedProcessing(given: unknown, source: string): ImageProcessing {
  const wrong = keysOf(CHECKS).find((key) => !CHECKS[key](memberOf(given, key)));
  if (wrong) {
    throw new InputError(
      `${source} does not say rightly how to prepare images: its '${wrong}' is missing or invalid.`,
    );
  }
  const data = mapValues(CHECKS, (_, key) => memberOf(given, key)) as ImageProcessing;
  if (![1, 3].includes(data.mean.length) || data.std.length !== data.mean.length) {
    throw new InputError(`${source} must give one mean and one deviation for each of 1 or 3 channels.`);
  }
  return data;
}

/** The same for square inputs of another side. */
export function processingAt(own: ImageProcessing, length: number): ImageProcessing {
  if (own.size.height === length) return own;
  const square = { width: length, height: length };
  return {
    ...own,
    size: square,
    resize: typeof own.resize === 'number' ? Math.round((own.resize * length) / own.size.height) : square,
  };
}

/** The processing that a model came with, if any, at the size that it was last trained at. */
export function ownProcessingOf(config: Config): ImageProcessing | undefined {
  if (config[PROCESSING_KEY] === undefined) return undefined;
  const own = checkedProcessing(config[PROCESSING_KEY], `'${PROCESSING_KEY}' in config.json`);
  return processingAt(own, inputShapeIn(config)?.[1] ?? own.size.height);
}

/** A model's own; or else as training here prepares images: grey ones from 0 to 1, and coloured ones as for ImageNet. */
export function processingOf(config: Config, [channels, height, width]: readonly number[]): ImageProcessing {
  const common = {
    size: { width, height },
    filter: 'bilinear',
    rounds_margins: true,
    scale: 1 / 255,
  } as const;
  const usual =
    channels === 1
      ? { ...common, resize: common.size, mean: [0], std: [1] }
      : {
          ...common,
          resize: Math.round(Math.max(height, width) / IMAGENET.cropShare),
          mean: IMAGENET.mean,
          std: IMAGENET.std,
        };
  return ownProcessingOf(config) ?? usual;
}

async function decoded(image: ImageSource, channels: number, mostPixels?: number): Promise<Pixels> {
  if (isRaw(image)) return pixelsOf(image, channels);
  return host.decodeImage(
    isBlob(image) ? new Uint8Array(await image.arrayBuffer()) : image,
    channels,
    mostPixels,
  );
}

/** An image as `[channels, height, width]`. */
export async function prepareImage(
  image: ImageSource,
  processing: ImageProcessing,
  { signal, mostPixels, backend }: { signal?: AbortSignal; mostPixels?: number; backend?: Backend } = {},
): Promise<Float32Array> {
  const { resize, size: wanted, scale, mean, std } = processing;
  const pixels = await decoded(image, mean.length, mostPixels);
  signal?.throwIfAborted();
  const scaled: Size = typeof resize === 'number' ? scaledToSide(pixels, resize) : resize;
  const margin = (key: keyof Size): number =>
    (processing.rounds_margins ? roundHalfEven : Math.floor)((scaled[key] - wanted[key]) / 2);
  const tapsAlong = (key: keyof Size): Taps =>
    tapsOf(pixels[key], scaled[key], margin(key), wanted[key], processing.filter);
  const job = {
    image: pixels,
    columns: tapsAlong('width'),
    rows: tapsAlong('height'),
    factors: Float32Array.from(std, (deviation) => scale / deviation),
    offsets: Float32Array.from(mean, (own, channel) => -own / std[channel]),
    values: new Float32Array(mean.length * wanted.width * wanted.height),
  };
  const engine = await host.engine(backend);
  await (engine.resample?.(job) ?? resampleInTurns(job, signal));
  return job.values;
}
