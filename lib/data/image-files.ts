// Finds the images in a folder of classes.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import type Sharp from 'sharp';
import { BinaryFile } from '../common/binary-file.js';
import { InputError, listSome, printable, warn } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { getOrAdd } from '../common/objects.js';
import { unreadableImage } from '../runtime/hosts/node-images.js';
import { counted } from './summary.js';

/** The names that images have. */
export const IMAGE_FILE: RegExp = /\.(jpe?g|jpe|jfif|png|webp|tiff?|gif|avif|bmp|ppm|pgm|hei[cf]|hif)$/i;
const SYSTEM_FILE = /^(\..*|__MACOSX|Thumbs\.db|desktop\.ini)$/i;
const HEIC = 'HEIC/HEIF (HEVC), which cannot be decoded here; convert such images to JPEG';
const FILES_AT_ONCE = 64;

/** An image, with its class and its upright size. */
export interface ImageFile {
  file: string;
  label: number;
  width: number;
  height: number;
}

/** True for what operating systems leave in folders. */
export const isStray = (name: string): boolean => name.split(path.sep).some((part) => SYSTEM_FILE.test(part));

/** In Python's order, so that labels are numbered as torchvision numbers them. */
export function subfolders(folder: string): string[] {
  return fs
    .readdirSync(folder)
    .filter((name) => !isStray(name) && isDirectory(path.join(folder, name)))
    .sort();
}

/** By content, since phones and downloads give such files any name. */
function isHeic(file: string): boolean {
  const image = new BinaryFile(file, 'image');
  const start = image.read(0, Math.min(32, image.size)).toString('latin1');
  return /^.{4}ftyp(he[ivm]|m[is]f1)/s.test(start) && !start.includes('avif');
}

/** The image; or why the file is left out. */
async function measure(sharp: typeof Sharp, file: string, label: number): Promise<ImageFile | string> {
  if (!IMAGE_FILE.test(file)) {
    return `${path.extname(file) || 'a name with no extension'} is no known kind of image`;
  }
  try {
    const { autoOrient, compression } = await sharp(file).metadata();
    return compression === 'hevc' ? HEIC : { file, label, ...autoOrient };
  } catch (error) {
    if (isHeic(file) || /\.(hei[cf]|hif)$/i.test(file)) return HEIC;
    throw unreadableImage(file, error);
  }
}

/** Reads every header, so that most bad files show before training and crops can be planned. */
export async function listImages(
  sharp: typeof Sharp,
  folder: string,
  labelOf: (name: string) => number,
  { hasClasses = true } = {},
): Promise<ImageFile[]> {
  const files = (hasClasses ? subfolders(folder) : ['']).flatMap((name) => {
    const label = labelOf(name);
    const names = fs
      .readdirSync(path.join(folder, name), { recursive: true, encoding: 'utf8' })
      .filter((file) => !isStray(file));
    const paths = names.sort().map((file) => path.join(folder, name, file));
    return paths.filter((file) => !isDirectory(file)).map((file) => ({ file, label }));
  });
  const images: ImageFile[] = [];
  const leftOut = new Map<string, string[]>();
  const loose = fs.readdirSync(folder).filter((name) => IMAGE_FILE.test(name) && !isStray(name));
  if (hasClasses && loose.length > 0) leftOut.set('in no class folder', loose);
  for (let start = 0; start < files.length; start += FILES_AT_ONCE) {
    const some = files.slice(start, start + FILES_AT_ONCE);
    const results = await Promise.all(some.map(({ file, label }) => measure(sharp, file, label)));
    for (const [index, result] of results.entries()) {
      if (typeof result === 'string') {
        getOrAdd(leftOut, result, () => []).push(path.relative(folder, some[index].file));
      } else {
        images.push(result);
      }
    }
  }
  for (const [reason, names] of leftOut) {
    warn(
      `left out ${counted(names.length, 'file')} of ${folder} (${printable(listSome(names, 3))}): ${reason}.`,
    );
  }
  if (images.length > 0) return images;
  const remedy = leftOut.has(HEIC)
    ? `They are ${HEIC}`
    : `Lay them out as ${path.join(folder, 'CLASS', 'IMAGE.jpg')}`;
  throw new InputError(`${folder} has no images in class folders that can be read. ${remedy}.`);
}

/** A key for each file, which copies share. Only files of equal size are read. */
export function contentKeysOf(files: readonly string[]): string[] {
  const sizes = files.map((file) => fs.statSync(file).size);
  const counts = new Map<number, number>();
  for (const size of sizes) counts.set(size, (counts.get(size) ?? 0) + 1);
  return files.map((file, at) =>
    counts.get(sizes[at]) === 1
      ? String(sizes[at])
      : createHash('md5').update(fs.readFileSync(file)).digest('hex'),
  );
}
