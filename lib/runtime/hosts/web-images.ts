// Decoding images, with the browser's own decoders.
import { pixelsOf, type RawPixels } from '../images/sources.js';
import type { Pixels } from '../images/pixels.js';
import { InputError, messageOf, SetupError } from '../support/errors.js';

interface ImageBitmap {
  width: number;
  height: number;
  close(): void;
}

declare function createImageBitmap(file: Blob, options: object): Promise<ImageBitmap>;

declare class OffscreenCanvas {
  constructor(width: number, height: number);
  getContext(
    kind: '2d',
    options: object,
  ): {
    drawImage(image: ImageBitmap, x: number, y: number): void;
    getImageData(x: number, y: number, width: number, height: number): RawPixels;
  };
}

async function fileOf(image: URL | Uint8Array): Promise<Blob> {
  if (!(image instanceof URL)) return new Blob([image]);
  const response = await fetch(image);
  if (!response.ok) throw new Error(`the server answered ${response.status}`);
  return response.blob();
}

/** Upright, and with its colour profile left aside, as Pillow opens it. */
export async function decodeImage(image: URL | Uint8Array, channels: number): Promise<Pixels> {
  if (typeof createImageBitmap !== 'function' || typeof OffscreenCanvas !== 'function') {
    throw new SetupError('Nothing here decodes image files. Give the pixels, as { data, width, height }.');
  }
  try {
    const bitmap = await createImageBitmap(await fileOf(image), { colorSpaceConversion: 'none' });
    const { width, height } = bitmap;
    const canvas = new OffscreenCanvas(width, height).getContext('2d', { willReadFrequently: true });
    canvas.drawImage(bitmap, 0, 0);
    bitmap.close();
    return pixelsOf(canvas.getImageData(0, 0, width, height), channels);
  } catch (error) {
    const name = image instanceof URL ? image.origin + image.pathname : 'in these bytes';
    throw new InputError(
      `Cannot read the image ${name}: ${messageOf(error).replace(/\.$/, '')}. Check that it is a JPEG or a PNG.`,
    );
  }
}
