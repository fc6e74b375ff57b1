// The forms that an image may come in.
import { isCount } from '../format/signature.js';
import { describeValue, InputError, memberOf } from '../support/errors.js';
import type { Pixels } from './pixels.js';

/** An image file's path, or its bytes. In a browser, a string is a URL. */
export type ImageInput = string | Uint8Array;

/** Bytes as `[row][column][channel]`: grey or RGB, with or without alpha. A canvas's `ImageData` is one. */
export interface RawPixels {
  data: Uint8Array | Uint8ClampedArray;
  width: number;
  height: number;
}

/** A `Blob` or a `File`. */
export interface ImageBlob {
  arrayBuffer(): Promise<ArrayBuffer>;
}

/** All that an image pipeline takes. */
export type ImageSource = ImageInput | ImageBlob | RawPixels;

/** Pillow's weights of red, green and blue in grey, out of 65,536. */
const LUMA = [19595, 38470, 7471];

const areImageBytes = (value: unknown): value is Uint8Array =>
  /^\[object Uint8(Clamped)?Array\]$/.test(Object.prototype.toString.call(value));

/** True for pixels, as against a file. */
export const isRaw = (image: ImageSource): image is RawPixels => areImageBytes(memberOf(image, 'data'));

/** True for a file whose bytes must be asked for. */
export const isBlob = (image: unknown): image is ImageBlob =>
  typeof memberOf(image, 'arrayBuffer') === 'function';

function checkSize({ data, width, height }: RawPixels): void {
  if (isCount(width) && isCount(height) && [1, 2, 3, 4].includes(data.length / (width * height))) return;
  throw new InputError(
    `Pixels need a width and a height, and 1 to 4 bytes each, but ${data.length} bytes came for ${describeValue(width)} by ${describeValue(height)}.`,
  );
}

/** Refuses anything that is no image. */
export function checkedImage(given: unknown): ImageSource {
  if (typeof given === 'string' || areImageBytes(given) || isBlob(given)) return given;
  if (!areImageBytes(memberOf(given, 'data'))) {
    throw new InputError(
      `An image is a file's path or its bytes, a Blob, or { data, width, height } with bytes as data, but got ${describeValue(given)}.`,
    );
  }
  checkSize(given as RawPixels);
  return given as RawPixels;
}

/** So that the caller may fill its own bytes again at once. */
export function copyOf(image: ImageSource): ImageSource {
  if (isRaw(image)) return { data: new Uint8Array(image.data), width: image.width, height: image.height };
  return areImageBytes(image) ? new Uint8Array(image) : image;
}

/** With one channel or three. Alpha is dropped. */
export function pixelsOf({ data, width, height }: RawPixels, channels: number): Pixels {
  const area = width * height;
  const given = data.length / area;
  if (given === channels) return { bytes: data, width, height, channels };
  const bytes = new Uint8Array(area * channels);
  const isColoured = given >= 3;
  for (let pixel = 0; pixel < area; pixel++) {
    const at = pixel * given;
    if (isColoured && channels === 1) {
      bytes[pixel] = (LUMA[0] * data[at] + LUMA[1] * data[at + 1] + LUMA[2] * data[at + 2] + 0x8000) >> 16;
      continue;
    }
    for (let channel = 0; channel < channels; channel++) {
      bytes[pixel * channels + channel] = data[isColoured ? at + channel : at];
    }
  }
  return { bytes, width, height, channels };
}
