import fs from 'node:fs';
import path from 'node:path';
import type Sharp from 'sharp';
import { InputError, listSome, messageOf } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { checkPositiveInteger, uniformStream } from '../common/numbers.js';
import { checkOptions } from '../common/objects.js';
import { suggest } from '../common/spelling.js';
import { fromBytes, tensor } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Batch, BatchRequest, Dataset } from './dataset.js';
import type { ImageDatasets } from './idx.js';
import { centred, IMAGENET, randomRegion, scaledToSide, type Size } from './image-transforms.js';

const IMAGE_FILE = /\.(jpe?g|jfif|png|webp|tiff?|gif|avif|bmp|ppm|pgm|heic)$/i;
const VALIDATION_FOLDERS = ['val', 'valid', 'validation', 'test'];

interface Image extends Size {
  file: string;
  label: number;
}

const isStray = (name: string): boolean =>
  name.split(path.sep).some((part) => part.startsWith('.') || part === '__MACOSX');

function unreadable(file: string, error: unknown): InputError {
  return new InputError(
    `Cannot read the image ${file}: ${messageOf(error).split('\n')[0]}. Remove it, or save it again as JPEG or PNG.`,
  );
}

/** In Python's order, so that labels are numbered as torchvision numbers them. */
function subfolders(folder: string): string[] {
  return fs
    .readdirSync(folder)
    .filter((name) => !isStray(name) && isDirectory(path.join(folder, name)))
    .sort();
}

/** Reads every header, so that most bad files show before training and crops can be planned. */
async function listImages(sharp: typeof Sharp, folder: string, classes: string[]): Promise<Image[]> {
  const files = subfolders(folder).flatMap((name) => {
    if (!classes.includes(name)) {
      throw new InputError(
        `${path.join(folder, name)} is a class that the training images lack.${suggest(name, classes)}`,
      );
    }
    const names = fs
      .readdirSync(path.join(folder, name), { recursive: true, encoding: 'utf8' })
      .filter((file) => IMAGE_FILE.test(file) && !isStray(file));
    return names
      .sort()
      .map((file) => ({ file: path.join(folder, name, file), label: classes.indexOf(name) }));
  });
  if (files.length === 0) {
    throw new InputError(
      `${folder} has no images in class folders. Lay them out as ${path.join(folder, 'CLASS', 'IMAGE.jpg')}.`,
    );
  }
  const images: Image[] = [];
  const measure = async (entry: (typeof files)[number]): Promise<Image> => {
    try {
      return { ...entry, ...(await sharp(entry.file).metadata()).autoOrient };
    } catch (error) {
      throw unreadable(entry.file, error);
    }
  };
  for (let start = 0; start < files.length; start += 64) {
    images.push(...(await Promise.all(files.slice(start, start + 64).map(measure))));
  }
  return images;
}

/** Decodes on sharp's threads, so a batch that is asked for early overlaps the training step. */
class ImageFolder implements Dataset {
  constructor(
    private readonly sharp: typeof Sharp,
    private readonly images: Image[],
    private readonly side: number,
  ) {}

  get length(): number {
    return this.images.length;
  }

  private async decode(image: Image, uniform: (() => number) | undefined): Promise<Buffer> {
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
      throw unreadable(image.file, error);
    }
  }

  async batch(indices: readonly number[], { training, seed }: BatchRequest): Promise<Batch> {
    const streams = indices.map((index) => (training ? uniformStream(seed, index) : undefined));
    const pixels = await Promise.all(
      indices.map((index, at) => this.decode(this.images[index], streams[at])),
    );
    return tidy(() => {
      const images = fromBytes(Buffer.concat(pixels), 'uint8', [indices.length, this.side, this.side, 3]);
      for (const [at, image] of images.unbind().entries()) {
        if ((streams[at]?.() ?? 1) < 0.5) image.copy_(image.flip(1));
      }
      const inputs: Tensor = images
        .div(255)
        .sub_(tensor(IMAGENET.mean))
        .div_(tensor(IMAGENET.std))
        .permute(0, 3, 1, 2);
      return {
        inputs: inputs.contiguous(),
        labels: tensor(
          indices.map((index) => this.images[index].label),
          { dtype: 'int64' },
        ),
      };
    });
  }
}

/**
 * Reads `train/CLASS/*` and `val/CLASS/*` with ImageNet's transforms: a random crop and flip for
 * training, a centre crop for validation, and its mean and deviation. `imageSize` is 224 by default.
 */
export async function loadImageFolders(
  root: string,
  options: { imageSize?: number } = {},
): Promise<ImageDatasets> {
  checkOptions('loadImageFolders', options, ['imageSize']);
  const side = checkPositiveInteger('imageSize', options.imageSize ?? 224);
  if (!isDirectory(root)) throw new InputError(`There is no dataset folder at ${root}. Check the path.`);
  const [trainFolder, validationFolder] = [['train'], VALIDATION_FOLDERS].map((wanted) => {
    const name = wanted
      .flatMap((one) => subfolders(root).filter((found) => found.toLowerCase() === one))
      .at(0);
    if (name) return path.join(root, name);
    throw new InputError(
      `${root} has no ${wanted[0]}/ folder of classes, and no IDX files. It holds: ${listSome(fs.readdirSync(root)) || 'nothing'}.`,
    );
  });
  const { default: sharp } = await import('sharp');
  const classes = subfolders(trainFolder);
  const load = async (folder: string): Promise<Dataset> =>
    new ImageFolder(sharp, await listImages(sharp, folder, classes), side);
  return {
    train: await load(trainFolder),
    validation: await load(validationFolder),
    classes,
    inputShape: [3, side, side],
  };
}
