// IDX, the format of MNIST and Fashion-MNIST.
import fs from 'node:fs';
import path from 'node:path';
import { gunzipSync } from 'node:zlib';
import { checkText, InputError, listSome, messageOf } from '../common/errors.js';
import { isDirectory, reading, readText } from '../common/files.js';
import { product, range } from '../common/numbers.js';
import { fromBytes } from '../tensor/create.js';
import { tidy } from '../tensor/scope.js';
import { numbersOf, type Shape, type Tensor } from '../tensor/tensor.js';
import { type Dataset, TensorDataset } from './dataset.js';
import type { SplitPlan } from './split.js';

const UNSIGNED_BYTE = 0x08;
const MAX_BYTES = 2 ** 31;

/** Images to train and to validate on, with their classes' names. */
export interface ImageDatasets {
  train: Dataset;
  validation: Dataset;
  classes: string[];
  /** `[channels, height, width]`. */
  inputShape: Shape;
  /** The training images of each class. */
  classCounts?: number[];
  /** Set if the validation images were held out of the training ones. */
  split?: SplitPlan;
}

/** Reads an IDX file of unsigned bytes, gzipped or not. */
export function readIdx(file: string): Tensor {
  const damaged = (reason: string): InputError =>
    new InputError(`${file} is not a whole IDX file: ${reason}. Download it again.`);
  let bytes: Buffer = reading(file, 'IDX file', () => fs.readFileSync(file));
  try {
    // By content, because browsers unpack downloads and leave the name.
    if (bytes[0] === 0x1f && bytes[1] === 0x8b) bytes = gunzipSync(bytes, { maxOutputLength: MAX_BYTES });
  } catch (error) {
    throw damaged(messageOf(error));
  }
  const dataStart = 4 + 4 * bytes[3];
  if (
    bytes.length < 8 ||
    bytes.readUInt16BE() !== 0 ||
    bytes[3] === 0 ||
    bytes[3] > 4 ||
    bytes.length < dataStart
  ) {
    throw damaged('it does not start as one does');
  }
  if (bytes[2] !== UNSIGNED_BYTE) {
    throw new InputError(`${file} does not hold unsigned bytes. Convert it to them.`);
  }
  const shape = range(bytes[3]).map((dim) => bytes.readUInt32BE(4 + 4 * dim));
  if (product(shape) !== bytes.length - dataStart || product(shape) === 0) {
    throw damaged(`it declares shape [${shape.join(', ')}], but holds ${bytes.length - dataStart} values`);
  }
  return fromBytes(bytes.subarray(dataStart), 'uint8', shape);
}

/** Holds bytes, and gives `[N, C, H, W]` floats in [0, 1]. */
class ByteImages extends TensorDataset {
  override batch(indices: readonly number[]): { inputs: Tensor; labels: Tensor } {
    return tidy(() => {
      const { inputs, labels } = super.batch(indices);
      return { inputs: inputs.div(255), labels };
    });
  }
}

const SPLITS = { train: 'train', validation: 't10k|test|val|validation' };

function findFile(folder: string, split: keyof typeof SPLITS, kind: 'images' | 'labels'): string | undefined {
  const pattern = new RegExp(
    `^(?!\\.)(.*[-_])?(${SPLITS[split]})[-_]${kind}[-_.]idx\\d[-_]ubyte(\\.gz)?$`,
    'i',
  );
  const files = fs.readdirSync(folder).map((name) => path.join(folder, name));
  return files.find((file) => pattern.test(path.basename(file)) && !isDirectory(file));
}

/** The folder itself, or where torchvision puts its downloads. */
export function findIdxFolder(folder: string): string | undefined {
  const candidates = ['', 'raw', 'FashionMNIST/raw', 'MNIST/raw'].map((inner) => path.join(folder, inner));
  return candidates.find((candidate) => isDirectory(candidate) && findFile(candidate, 'train', 'images'));
}

function readSplit(folder: string, split: keyof typeof SPLITS): ByteImages {
  const [images, labels] = (['images', 'labels'] as const).map((kind) => {
    const file = findFile(folder, split, kind);
    if (file) return readIdx(file);
    const expected = `${SPLITS[split].split('|')[0]}-${kind}-idx${kind === 'images' ? 3 : 1}-ubyte`;
    throw new InputError(
      `${folder} has no ${expected}, with or without .gz. It holds: ${listSome(fs.readdirSync(folder)) || 'nothing'}.`,
    );
  });
  if (images.ndim < 3 || labels.ndim !== 1 || images.size(0) !== labels.size(0)) {
    throw new InputError(
      `${folder}: the ${split} images [${images.shape.join(', ')}] and labels [${labels.shape.join(', ')}] do not belong together.`,
    );
  }
  return new ByteImages(
    images.ndim === 3 ? images.unsqueeze(1) : images.permute(0, 3, 1, 2),
    labels.to('int64'),
  );
}

/** Reads a folder of MNIST's four files. `classes.txt` there may name the classes, one a line. */
export function loadIdxDatasets(location: string): ImageDatasets {
  checkText("The dataset's folder", location);
  if (!isDirectory(location)) {
    throw new InputError(`There is no dataset folder at ${location}. Check the path.`);
  }
  const folder = findIdxFolder(location) ?? location;
  const [train, validation] = tidy(() => [readSplit(folder, 'train'), readSplit(folder, 'validation')]);
  const [inputShape, otherShape] = [train, validation].map(({ inputs }) => inputs.shape.slice(1));
  if (String(inputShape) !== String(otherShape)) {
    throw new InputError(
      `${folder}: training images are ${inputShape.join('x')}, but validation images ${otherShape.join('x')}.`,
    );
  }
  const count = 1 + Math.max(train.labels.max().item(), validation.labels.max().item());
  const namesFile = path.join(folder, 'classes.txt');
  const names = fs.existsSync(namesFile)
    ? readText(namesFile, 'class list')
        .split(/[\r\n]+/)
        .map((name) => name.trim())
        .filter(Boolean)
    : undefined;
  if (names && names.length < count) {
    throw new InputError(`${namesFile} names ${names.length} classes, but the labels reach ${count - 1}.`);
  }
  const classes = names ?? range(count).map(String);
  const classCounts = classes.map(() => 0);
  for (const label of numbersOf(train.labels)) classCounts[label]++;
  return { train, validation, inputShape, classes, classCounts };
}
