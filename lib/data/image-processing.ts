// How an image file becomes a model's input. It needs no libtorch.
import { z } from 'zod';
import { InputError } from '../common/errors.js';
import { roundHalfEven } from '../common/numbers.js';
import { keysOf } from '../common/objects.js';
import { type Config, inputShapeIn } from '../nn/heritage.js';
import { unreadableImage } from './image-files.js';
import { FILTERS, type Pixels, resampled } from './image-resampling.js';
import { IMAGENET, scaledToSide, type Size } from './image-transforms.js';

/** The key of config.json that holds a model's own processing. */
export const PROCESSING_KEY = 'sparsetorch_images';

const side = z.int().min(1).max(8192);
const size = z.object({ width: side, height: side });

const schema = z.object({
  /** The image is resized to this size, or so that its shorter side has this length. */
  resize: z.union([side, size]),
  filter: z.enum(keysOf(FILTERS)),
  /** Then its middle is cut to this. */
  size,
  /** Where the margins cannot be equal: timm rounds, and transformers rounds down. */
  rounds_margins: z.boolean(),
  /** A value is `(byte * scale - mean) / std`, with a mean and a deviation for each channel. */
  scale: z.number(),
  mean: z.array(z.number()).min(1),
  std: z.array(z.number().positive()).min(1),
});

/** A model's preprocessing. */
export type ImageProcessing = z.output<typeof schema>;

/** Checks a processing that was read from `source`. */
export function checkedProcessing(given: unknown, source: string): ImageProcessing {
  const { data, error } = schema.safeParse(given);
  if (error) {
    throw new InputError(
      `${source} does not say rightly how to prepare images: its '${error.issues[0].path.join('.')}' is missing or invalid.`,
    );
  }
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

/** Upright, with no alpha, and with its colour profile left aside, as Pillow opens it. */
async function decode(image: string | Uint8Array, channels: number): Promise<Pixels> {
  const { default: sharp } = await import('sharp');
  try {
    const source = sharp(image, { autoOrient: true, failOn: 'error', ignoreIcc: true }).removeAlpha();
    const { data, info } = await source
      .toColourspace(channels === 1 ? 'b-w' : 'srgb')
      .raw({ depth: 'uchar' })
      .toBuffer({ resolveWithObject: true });
    return { bytes: data, width: info.width, height: info.height, channels };
  } catch (error) {
    throw unreadableImage(typeof image === 'string' ? image : 'in these bytes', error);
  }
}

/** An image file, or its bytes, as `[channels, height, width]`. */
export async function prepareImage(
  image: string | Uint8Array,
  processing: ImageProcessing,
): Promise<Float32Array> {
  const { resize, size: wanted, scale, mean, std } = processing;
  const pixels = await decode(image, mean.length);
  const scaled: Size = typeof resize === 'number' ? scaledToSide(pixels, resize) : resize;
  const margin = (key: keyof Size): number =>
    (processing.rounds_margins ? roundHalfEven : Math.floor)((scaled[key] - wanted[key]) / 2);
  const bytes = resampled(
    pixels,
    scaled,
    { ...wanted, left: margin('width'), top: margin('height') },
    processing.filter,
  );
  const area = wanted.width * wanted.height;
  const values = new Float32Array(bytes.length);
  for (let channel = 0; channel < mean.length; channel++) {
    for (let at = 0; at < area; at++) {
      values[channel * area + at] =
        (bytes[at * mean.length + channel] * scale - mean[channel]) / std[channel];
    }
  }
  return values;
}
