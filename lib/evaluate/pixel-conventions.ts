// A bare file does not say how its images are prepared. Flags do, or else labelled images show it.
import { describeValue, InputError } from '../common/errors.js';
import { argmax, quickUniform, range } from '../common/numbers.js';
import { percent } from '../common/units.js';
import { programFormatNamed } from '../models/programs.js';
import type { Config } from '../runtime/format/config.js';
import { IMAGENET } from '../runtime/images/geometry.js';
import { ImagePipeline } from '../runtime/images/image-pipeline.js';
import {
  type ImageProcessing,
  ownProcessingOf,
  prepareImage,
  PROCESSING_KEY,
  processingOf,
} from '../runtime/images/processing.js';
import type { Images } from './image-data.js';

/** How images become a model's input, where its files do not say. */
export interface PixelOptions {
  /** A pixel from 0 to 1 becomes `(pixel - mean) / std`. Each has one number, or one for each channel. */
  imageMean?: number[];
  imageStd?: number[];
  /** Whether an image's middle is cut out, or all of it is stretched. */
  imageFit?: 'crop' | 'stretch';
}

/** The keys of `PixelOptions`. */
export const PIXEL_OPTIONS = ['imageMean', 'imageStd', 'imageFit'] as const;

const CONVENTIONS = [
  { name: "ImageNet's mean and deviation", mean: IMAGENET.mean, std: IMAGENET.std },
  { name: 'values from 0 to 1', mean: [0], std: [1] },
  { name: 'values from -1 to 1', mean: [0.5], std: [0.5] },
  { name: 'values from 0 to 255', mean: [0], std: [1 / 255] },
  { name: "MNIST's mean and deviation", mean: [0.1307], std: [0.3081], isForGrey: true },
];
const TRIED_IMAGES = 96;
/** So many more images must be right, or chance would decide. */
const LEAST_GAIN = 2;
/** With this accuracy, no other way is tried. */
const CONVINCING = 0.97;

function changed(
  base: ImageProcessing,
  { imageMean = base.mean, imageStd = base.std, imageFit }: PixelOptions,
): ImageProcessing {
  const channels = base.mean.length;
  const byChannel = (name: string, values: unknown): number[] => {
    const isValid = (value: unknown): boolean =>
      Number.isFinite(value) && (name === 'mean' || Number(value) > 0);
    if (Array.isArray(values) && [1, channels].includes(values.length) && values.every(isValid)) {
      return range(channels).map((at) => (values as number[])[at % values.length]);
    }
    throw new InputError(
      `--image-${name} takes one number or ${channels}${name === 'std' ? ', above 0' : ''}, but got ${describeValue(values)}.`,
    );
  };
  if (imageFit !== undefined && !['crop', 'stretch'].includes(imageFit)) {
    throw new InputError(`--image-fit must be crop or stretch, but got ${describeValue(imageFit)}.`);
  }
  const cropped = Math.round(Math.max(base.size.height, base.size.width) / IMAGENET.cropShare);
  const resize = imageFit === undefined ? base.resize : { crop: cropped, stretch: base.size }[imageFit];
  return { ...base, resize, mean: byChannel('mean', imageMean), std: byChannel('std', imageStd) };
}

function describe({ resize, mean, std }: ImageProcessing): string {
  const isSame = (own: number[], others: number[]): boolean =>
    own.every((value, at) => value === others[at % others.length]);
  const known = CONVENTIONS.find(
    (convention) => isSame(mean, convention.mean) && isSame(std, convention.std),
  );
  const values = known?.name ?? `a mean of ${mean.join(', ')} and a deviation of ${std.join(', ')}`;
  return `${typeof resize === 'number' ? 'cropped' : 'stretched'}, with ${values}`;
}

/** The usual way comes first. */
function waysFor(usual: ImageProcessing): ImageProcessing[] {
  const isGrey = usual.mean.length === 1;
  const conventions = CONVENTIONS.filter(({ mean, isForGrey }) => (isGrey ? mean.length === 1 : !isForGrey));
  const fits = isGrey ? (['stretch'] as const) : (['crop', 'stretch'] as const);
  return fits.flatMap((imageFit) =>
    conventions.map(({ mean, std }) => changed(usual, { imageMean: mean, imageStd: std, imageFit })),
  );
}

/** A model of images, and whether its file is bare. */
export interface PixelTaker {
  config: Config;
  /** `[channels, height, width]`. */
  shape: readonly number[];
  isBare: boolean;
  logitsOf: (pixels: Float32Array) => Promise<Float32Array>;
}

async function bestWay(
  { logitsOf }: PixelTaker,
  usual: ImageProcessing,
  files: string[],
  classes: number[],
): Promise<[ImageProcessing, string]> {
  const uniform = quickUniform(files.length);
  const lots = files.map(uniform);
  const drawn = range(files.length)
    .sort((a, b) => lots[a] - lots[b])
    .slice(0, TRIED_IMAGES);
  const scores: number[] = [];
  const ways = waysFor(usual);
  for (const way of ways) {
    const isRight = async (at: number): Promise<boolean> =>
      argmax(await logitsOf(await prepareImage(files[at], way))) === classes[at];
    scores.push((await Promise.all(drawn.map(isRight))).filter(Boolean).length);
    if (scores[scores.length - 1] >= CONVINCING * drawn.length) break;
  }
  const best = scores[argmax(scores)] >= scores[0] + LEAST_GAIN ? argmax(scores) : 0;
  const beside = best > 0 ? `, and ${percent(scores[0] / drawn.length)} when ${describe(ways[0])}` : '';
  return [
    ways[best],
    `On ${drawn.length} labelled images, it is right on ${percent(scores[best] / drawn.length)} that way${beside}`,
  ];
}

/** The model's config, with the preparation that is to be used. What was assumed or found goes into `notes`. */
export async function configWithPreparation(
  taker: PixelTaker,
  { files, classes }: Pick<Images, 'files' | 'classes'>,
  options: PixelOptions,
  notes: string[],
): Promise<Config> {
  const { config, shape, isBare } = taker;
  const usual = processingOf(config, shape);
  const withWay = (way: ImageProcessing): Config => ({
    ...config,
    [PROCESSING_KEY]: way,
    input_shape: [...shape],
  });
  if (PIXEL_OPTIONS.some((name) => options[name] !== undefined)) {
    const stated = changed(usual, options);
    notes.push(`images are ${describe(stated)}`);
    return withWay(stated);
  }
  if (!isBare || !files || ownProcessingOf(config)) return config;
  const [way, reason] = classes
    ? await bestWay(taker, usual, files, classes)
    : [usual, 'There are no labels to check that by'];
  notes.push(
    `the model does not say how to prepare images, so they are ${describe(way)}. ${reason}. --image-mean, --image-std and --image-fit change it`,
  );
  return describe(way) === describe(usual) ? config : withWay(way);
}

/** The same for a pipeline. The two share their engine, so only the given one is to be closed. */
export async function withPreparation(
  { config, engine }: ImagePipeline,
  images: Pick<Images, 'files' | 'classes'>,
  options: PixelOptions,
  notes: string[],
): Promise<ImagePipeline> {
  const isBare = programFormatNamed(config.model_type) !== undefined;
  const taker = {
    config,
    shape: engine.shape,
    isBare,
    logitsOf: (pixels: Float32Array) => engine.run(pixels),
  };
  return new ImagePipeline(engine, await configWithPreparation(taker, images, options, notes), Infinity);
}
