// A folder of images, with its classes numbered as the model numbers them.
import fs from 'node:fs';
import { InputError } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import type { Dataset } from '../data/dataset.js';
import { findIdxFolder } from '../data/idx.js';
import { subfolders } from '../data/image-files.js';
import { filesOf, loadPlainImages } from '../data/image-folder.js';
import { areNames, labelKey } from '../nn/class-names.js';
import { type Config, labelsOf } from '../runtime/format/config.js';
import { tensor } from '../tensor/create.js';
import { loadImages } from '../training/image-classification.js';

/** For each of the data's classes, the model's: by name, or by order where one side has only numbers. */
function classOrder(config: Config, classes: string[]): number[] | undefined {
  const own = labelsOf(config);
  const byName = classes.map((name) => own.findIndex((other) => labelKey(other) === labelKey(name)));
  if (!byName.includes(-1)) return byName;
  const areNumbers = classes.every((name) => /^\d+$/.test(name));
  const isUnknown = config.id2label === undefined && config.num_labels === undefined;
  const goesByOrder = isUnknown || (own.length === classes.length && (areNumbers || !areNames(own)));
  if (!goesByOrder) return undefined;
  return classes.map((name, index) => (areNumbers && Number(name) < classes.length ? Number(name) : index));
}

/** Examples that may be files of images. Their labels are then known without decoding them. */
export interface Images extends Dataset {
  files?: string[];
  classes?: number[];
  /** What people would call an example that is no file. */
  nameOf?(index: number): string;
}

function relabelled(images: Dataset, order: number[] | undefined): Images {
  const files = filesOf(images);
  return {
    files: files?.map(({ file }) => file),
    classes: order && files?.map(({ label }) => order[label]),
    length: images.length,
    async batch(indices, request) {
      const { inputs, labels } = await images.batch(indices, request);
      return { inputs, labels: order && labels && tensor(order, { dtype: 'int64' }).indexSelect(0, labels) };
    },
  };
}

/** Class folders, IDX files or plain images. Whatever is not understood goes into `notes`. */
export async function openImages(
  folder: string,
  { config, isEmbedder }: { config: Config; isEmbedder?: boolean },
  imageSize: number | undefined,
  notes: string[],
): Promise<{ train: Images; validation?: Images }> {
  if (!isDirectory(folder)) {
    const problem = fs.existsSync(folder) ? `${folder} is a file` : `there is nothing at ${folder}`;
    throw new InputError(`This model is for images, so its data must be a folder of images, but ${problem}.`);
  }
  if (!findIdxFolder(folder) && subfolders(folder).length === 0) {
    return { train: relabelled(await loadPlainImages(folder, config, imageSize), undefined) };
  }
  const { train, validation, classes } = await loadImages(folder, undefined, {
    config,
    imageSize,
    validationSplitPercentage: 0,
  });
  const order = isEmbedder ? [...classes.keys()] : classOrder(config, classes);
  if (!order) notes.push(`${folder}: its classes are not the model's, so they are not used as labels`);
  return {
    train: relabelled(train, order),
    validation: validation.length > 0 ? relabelled(validation, order) : undefined,
  };
}
