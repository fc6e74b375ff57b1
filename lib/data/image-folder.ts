import fs from 'node:fs';
import path from 'node:path';
import type Sharp from 'sharp';
import { checkText, InputError, listSome } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { checkBetween, checkPositiveInteger, uniformStream } from '../common/numbers.js';
import { checkOptions, uniqueBy } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { labelKey } from '../nn/class-names.js';
import { checkModule, type Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { type Config, inputShapeIn } from '../runtime/format/config.js';
import { unreadableImage } from '../runtime/hosts/node-images.js';
import { IMAGENET, scaledToSide } from '../runtime/images/geometry.js';
import {
  type ImageProcessing,
  ownProcessingOf,
  prepareImage,
  processingAt,
  processingOf,
} from '../runtime/images/processing.js';
import { fromBytes, stack, tensor } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Batch, BatchRequest, Dataset } from './dataset.js';
import type { ImageDatasets } from './idx.js';
import { contentKeysOf, type ImageFile, listImages, subfolders } from './image-files.js';
import { centred, randomRegion } from './image-transforms.js';
import { stratifiedSplit } from './split.js';

const VALIDATION_FOLDERS = ['val', 'valid', 'validation', 'test'];

/** Decodes on sharp's threads, so a batch that is asked for early overlaps the training step. */
class ImageFolder implements Dataset {
  constructor(
    private readonly sharp: typeof Sharp,
    readonly images: ImageFile[],
    private readonly side: number,
    /** A model's own, at that side. */
    private readonly processing?: ImageProcessing,
  ) {}

  /** Other files, which are prepared in the same way. */
  with(images: ImageFile[]): ImageFolder {
    return new ImageFolder(this.sharp, images, this.side, this.processing);
  }

  get length(): number {
    return this.images.length;
  }

  private async decode(image: ImageFile, uniform: (() => number) | undefined): Promise<Buffer> {
    const source = this.sharp(image.file, { autoOrient: true, failOn: 'error' })
      .removeAlpha()
      .toColourspace('srgb');
    const resizing = { fit: 'fill', kernel: 'linear' } as const;
    const scaled = scaledToSide(image, Math.round(this.side / IMAGENET.cropShare));
    const cropped = uniform
      ? source.extract(randomRegion(image, uniform)).resize(this.side, this.side, resizing)
      : source.resize(scaled.width, scaled.height, resizing).extract(centred(scaled, this.side));
    try {
      return await cropped.raw({ depth: 'uchar' }).toBuffer();
    } catch (error) {
      throw unreadableImage(image.file, error);
    }
  }

  async batch(indices: readonly number[], { training, seed }: BatchRequest): Promise<Batch> {
    const { processing } = this;
    const labelsOf = (): Tensor =>
      tensor(
        indices.map((index) => this.images[index].label),
        { dtype: 'int64' },
      );
    // Random crops are made of square, coloured inputs alone.
    if (processing && (!training || processing.mean.length === 1 || processing.size.width !== this.side)) {
      const prepared = await Promise.all(
        indices.map((index) => prepareImage(this.images[index].file, processing)),
      );
      const shape = [processing.mean.length, processing.size.height, processing.size.width];
      return tidy(() => ({
        inputs: stack(prepared.map((values) => tensor(values, { shape }))),
        labels: labelsOf(),
      }));
    }
    const streams = indices.map((index) => (training ? uniformStream(seed, index) : undefined));
    const pixels = await Promise.all(
      indices.map((index, at) => this.decode(this.images[index], streams[at])),
    );
    const { scale, mean, std } = processing ?? { ...IMAGENET, scale: 1 / 255 };
    return tidy(() => {
      const images = fromBytes(Buffer.concat(pixels), 'uint8', [indices.length, this.side, this.side, 3]);
      for (const [at, image] of images.unbind().entries()) {
        if ((streams[at]?.() ?? 1) < 0.5) image.copy_(image.flip(1));
      }
      const inputs = images
        .div(1 / scale)
        .sub_(tensor(mean))
        .div_(tensor(std))
        .permute(0, 3, 1, 2);
      return { inputs: inputs.contiguous(), labels: labelsOf() };
    });
  }
}

/** The files of a dataset that was read from a folder of images. */
export const filesOf = (dataset: Dataset): ImageFile[] | undefined =>
  dataset instanceof ImageFolder ? dataset.images : undefined;

/** Those files, prepared as the images of a dataset that was read from a folder are. */
export const imagesLike = (dataset: Dataset, files: ImageFile[]): Dataset =>
  (dataset as ImageFolder).with(files);

/** The options of `loadImageFolders`. */
export interface ImageFolderOptions {
  /** 224 by default. */
  imageSize?: number;
  /** The model that the images are for. If it came with a preprocessing of its own, that is used. */
  model?: Module;
  /** Takes `Cat` and `cat` for one class. */
  ignoreCase?: boolean;
  /** Where there is no validation folder: how much of each class to hold out (10), and the draw's seed (42). */
  validationSplitPercentage?: number;
  seed?: number;
  /** @internal */
  partsDuplicates?: boolean;
  /** @internal In the place of `model`. */
  config?: Config;
}

/** By default at the size that the model was trained at. */
function preparationFor(
  config: Config,
  imageSize: number | undefined,
): { side: number; processing?: ImageProcessing } {
  const side = checkPositiveInteger('imageSize', imageSize ?? inputShapeIn(config)?.[1] ?? 224);
  const shape = inputShapeIn(config);
  const isUnusual = shape && (shape[0] === 1 || shape[1] !== shape[2]);
  const own = isUnusual ? processingOf(config, shape) : ownProcessingOf(config);
  return { side, processing: own && processingAt(own, side) };
}

function splitFolders(root: string): { train: string; validation?: string } {
  const find = (wanted: string[]): string | undefined => {
    const name = wanted
      .flatMap((one) => subfolders(root).filter((found) => found.toLowerCase() === one))
      .at(0);
    return name && path.join(root, name);
  };
  const train = find(['train', 'training']);
  const validation = find(VALIDATION_FOLDERS);
  if (train) return { train, validation };
  if (!validation && subfolders(root).length > 1) return { train: root };
  throw new InputError(
    `${root} has no class folders, no train/ folder of classes, and no IDX files. It holds: ${listSome(fs.readdirSync(root)) || 'nothing'}.`,
  );
}

/**
 * Reads `train/CLASS/*` and `val/CLASS/*`, or just `CLASS/*`, of which a share is then held out.
 * The transforms are ImageNet's: a random crop and flip for training, a centre crop for validation,
 * and its mean and deviation.
 */
export async function loadImageFolders(
  root: string,
  options: ImageFolderOptions = {},
): Promise<ImageDatasets> {
  checkText("The dataset's folder", root);
  checkOptions('loadImageFolders', options, [
    'imageSize',
    'model',
    'ignoreCase',
    'validationSplitPercentage',
    'seed',
    'partsDuplicates',
    'config',
  ]);
  const { model, config = (model && provenanceOf(checkModule(model)).config) ?? {} } = options;
  const { side, processing } = preparationFor(config, options.imageSize);
  const plan = {
    percentage: checkBetween('validationSplitPercentage', options.validationSplitPercentage ?? 10, 0, 99),
    seed: options.seed ?? 42,
    ...(options.partsDuplicates && { partsDuplicates: true }),
  };
  if (!isDirectory(root)) throw new InputError(`There is no dataset folder at ${root}. Check the path.`);
  const folders = splitFolders(root);
  const keyOf = options.ignoreCase ? labelKey : (name: string): string => name.normalize();
  const classes = uniqueBy(subfolders(folders.train), keyOf);

  const { default: sharp } = await import('sharp');
  const list = (folder: string): Promise<ImageFile[]> =>
    listImages(sharp, folder, (name) => {
      const label = classes.findIndex((known) => keyOf(known) === keyOf(name));
      if (label >= 0) return label;
      throw new InputError(
        `${path.join(folder, name)} is a class that the training images lack.${suggest(name, classes)}`,
      );
    });
  const all = await list(folders.train);
  const heldOut =
    folders.validation || plan.percentage === 0
      ? new Set()
      : stratifiedSplit(
          all.map(({ label }) => label),
          contentKeysOf(all.map(({ file }) => file)),
          plan,
        );
  const train = all.filter((_, index) => !heldOut.has(index));
  const validation = folders.validation
    ? await list(folders.validation)
    : all.filter((_, index) => heldOut.has(index));
  const classCounts = classes.map(() => 0);
  for (const { label } of train) classCounts[label]++;
  return {
    train: new ImageFolder(sharp, train, side, processing),
    validation: new ImageFolder(sharp, validation, side, processing),
    classes,
    inputShape: [processing?.mean.length ?? 3, side, processing?.size.width ?? side],
    classCounts,
    split: folders.validation ? undefined : plan,
  };
}

/** Every image under a folder, as if all were of one class. */
export async function loadPlainImages(
  root: string,
  config: Config,
  imageSize: number | undefined,
): Promise<Dataset> {
  const { side, processing } = preparationFor(config, imageSize);
  const { default: sharp } = await import('sharp');
  const images = await listImages(sharp, root, () => 0, { hasClasses: false });
  return new ImageFolder(sharp, images, side, processing);
}
