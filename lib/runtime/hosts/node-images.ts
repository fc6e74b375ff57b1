// Decoding images, with sharp. It is an optional peer, so it is loaded only when an image arrives.
import { readFile } from 'node:fs/promises';
import type Sharp from 'sharp';
import type { Pixels } from '../images/pixels.js';
import { pixelsOf } from '../images/sources.js';
import { importUnseen } from './node-import.js';
import { InputError, messageOf, SetupError } from '../support/errors.js';

/** The error for an image that cannot be decoded. */
export function unreadableImage(file: string, error: unknown): InputError {
  return new InputError(
    `Cannot read the image ${file}: ${messageOf(error).split('\n')[0]}. Remove it, or save it again as JPEG or PNG.`,
  );
}

async function loadSharp(): Promise<typeof Sharp> {
  try {
    return (await importUnseen<{ default: typeof Sharp }>('sharp')).default;
  } catch (error) {
    throw new SetupError(
      `Decoding an image needs sharp, which did not load: ${messageOf(error).split('\n')[0]}. Run \`npm install sharp\`, and import it in your own code if a tool traces your files. Or give the pixels, as { data, width, height }.`,
    );
  }
}

/** False for a PNG, and for a JPEG whose frame has fewer than four components. Asking sharp costs as much as decoding. */
function mayHaveInks(bytes: Uint8Array): boolean {
  if (bytes[0] === 0x89) return false;
  const isJpeg = bytes[0] === 0xff && bytes[1] === 0xd8;
  for (let at = 2; isJpeg && bytes[at] === 0xff; at += 2 + 256 * bytes[at + 2] + bytes[at + 3]) {
    const startsFrame = bytes[at + 1] >= 0xc0 && bytes[at + 1] <= 0xc2;
    if (startsFrame) return bytes[at + 9] >= 4;
  }
  return true;
}

/** By Pillow's formula. libvips would go through a printer's profile. */
async function fromInks(source: ReturnType<typeof Sharp>, channels: number): Promise<Pixels> {
  const raw = source.pipelineColourspace('cmyk').toColourspace('cmyk').raw({ depth: 'uchar' });
  const { data, info } = await raw.toBuffer({ resolveWithObject: true });
  for (let at = 0; at < data.length; at += 4) {
    const light = 1 - data[at + 3] / 255;
    for (let ink = at; ink < at + 3; ink++) data[ink] = Math.round((255 - data[ink]) * light);
  }
  return pixelsOf({ data, width: info.width, height: info.height }, channels);
}

/** Upright, with no alpha, and with its colour profile left aside, as Pillow opens it. */
export async function decodeImage(
  image: string | Uint8Array,
  channels: number,
  mostPixels?: number,
): Promise<Pixels> {
  const sharp = await loadSharp();
  try {
    // sharp opens a path several times, which takes longer than decoding a small image.
    const bytes = typeof image === 'string' ? await readFile(image) : image;
    const source = sharp(bytes, {
      autoOrient: true,
      failOn: 'error',
      ignoreIcc: true,
      limitInputPixels: mostPixels ?? true,
    }).removeAlpha();
    if (mayHaveInks(bytes) && (await source.metadata()).space === 'cmyk') {
      return await fromInks(source, channels);
    }
    const { data, info } = await source
      .toColourspace(channels === 1 ? 'b-w' : 'srgb')
      .raw({ depth: 'uchar' })
      .toBuffer({ resolveWithObject: true });
    return { bytes: data, width: info.width, height: info.height, channels };
  } catch (error) {
    throw unreadableImage(typeof image === 'string' ? image : 'in these bytes', error);
  }
}
