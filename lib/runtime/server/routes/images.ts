// Classifies an image that a request holds. No string of a request is ever taken for a path or a URL.
import { memberOf } from '../../support/errors.js';
import { Semaphore } from '../../support/semaphore.js';
import { OBJECT, optional, TEXT, wholeNumber } from '../fields.js';
import { Refusal } from '../refusal.js';
import { checked, type Exchange, post } from '../route.js';

/** How JPEG, PNG, GIF and WebP files begin. The decoder knows others, such as SVG, which can name further files. */
const SIGNATURES = /^(\xff\xd8\xff|\x89PNG|GIF8|RIFF....WEBP)/s;
/** A decoded image takes up to a hundred times its file's memory. */
const decoding = new Semaphore(4);

/** True for the bytes of an image file. */
export const isImage = (bytes: Uint8Array): boolean =>
  SIGNATURES.test(String.fromCharCode(...bytes.subarray(0, 12)));

/** The likeliest classes, best first. */
export async function classifyImage(
  bytes: Uint8Array,
  exchange: Exchange,
  count: number = 5,
): Promise<object[]> {
  const model = exchange.modelFor('image-classification');
  const { maxImagePixels } = exchange.limits;
  if (!isImage(bytes)) {
    throw new Refusal('unsupported_type', 'An image must be a JPEG, PNG, GIF or WebP file.');
  }
  const classify = (): ReturnType<typeof model.classifyImage> =>
    model.classifyImage(bytes, count, maxImagePixels, exchange);
  try {
    const { top, unsure } = await model.internals.gate.pass(exchange.signal, () =>
      decoding.hold(1, classify),
    );
    return [{ ...top[0], unsure }, ...top.slice(1)];
  } catch (error) {
    if (!/pixel limit/.test(String(memberOf(error, 'message')))) throw error;
    throw new Refusal('too_large', `The image has more than ${maxImagePixels} pixels. Scale it down.`);
  }
}

function bytesIn(base64: string): Uint8Array {
  let binary: string;
  try {
    binary = atob(base64.replace(/^data:[\w/+.-]*;base64,/, ''));
  } catch {
    throw new Refusal(
      'invalid',
      "'inputs' must be an image file in base64. The server opens no path and no URL.",
    );
  }
  const bytes = new Uint8Array(binary.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = binary.charCodeAt(at);
  return bytes;
}

/** Its body is the file itself, or JSON with the file in base64. */
export const IMAGES = post(
  {
    path: '/image-classification',
    summary: 'Classifies an image',
    dialect: 'tei',
    answerImage: classifyImage,
  },
  { inputs: TEXT, parameters: optional(OBJECT) },
  ({ inputs, parameters = {} }, exchange) => {
    const { top_k: count } = checked(parameters, { top_k: optional(wholeNumber(1)) }, exchange);
    return classifyImage(bytesIn(inputs), exchange, count);
  },
);
