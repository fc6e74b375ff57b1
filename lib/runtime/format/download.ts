// A model at an http or https address.
import { describeValue, InputError, memberOf, messageOf } from '../support/errors.js';
import { joinedBytes } from '../support/bytes.js';
import { inMemorySource } from './safetensors.js';
import { type ModelPlace, RUNTIME_FILES } from './stored-model.js';

const SIGNATURE_BYTES = 9;

/** True for an address that is fetched. */
export const isWebAddress = (source: string | URL): boolean => /^https?:\/\//i.test(String(source));

/** How many of a model's bytes have arrived, and how many there are, if the server says. */
export interface Progress {
  loaded: number;
  total: number | undefined;
}

/** Is called as a model downloads. Its last call has `loaded` equal to `total`. */
export type OnProgress = (progress: Progress) => void;

/** Without its password and its query, which may hold a key. */
const nameOf = ({ origin, pathname }: URL): string => origin + pathname;

/** A safetensors file's header starts after eight bytes, of which the last are zeros. */
const isSafetensors = (bytes: Uint8Array | undefined): boolean =>
  bytes?.[7] === 0 && bytes[8] === '{'.charCodeAt(0);

/** Many servers of single-page applications answer every unknown address with that page. */
const isPage = (bytes: Uint8Array): boolean =>
  /^\s*<(!doctype|html)/i.test(new TextDecoder().decode(bytes.subarray(0, 100)));

/** Progress is told of a model's file alone, and not of a page that a folder's address may give. */
async function bodyOf(
  response: Response,
  lost: (error: unknown) => never,
  onProgress: OnProgress | undefined,
): Promise<Uint8Array> {
  if (!onProgress || !response.body) return new Uint8Array(await response.arrayBuffer().catch(lost));
  // A compressed body's stated length is not that of its bytes.
  const stated = response.headers.has('content-encoding')
    ? 0
    : Number(response.headers.get('content-length'));
  const reader = (response.body as ReadableStream<Uint8Array>).getReader();
  const chunks: Uint8Array[] = [];
  let loaded = 0;
  let isModel = false;
  for (;;) {
    const { value: chunk } = await reader.read().catch(lost);
    if (!chunk) break;
    chunks.push(chunk);
    if (loaded < SIGNATURE_BYTES) isModel = isSafetensors(joinedBytes(chunks));
    loaded += chunk.length;
    if (isModel && loaded !== stated) onProgress({ loaded, total: loaded < stated ? stated : undefined });
  }
  if (isModel) onProgress({ loaded, total: loaded });
  return joinedBytes(chunks);
}

/** Nothing where the server says that it has no such file. Stores of objects say so with 403. */
async function download(url: URL, onProgress?: OnProgress): Promise<{ bytes?: Uint8Array; status: number }> {
  const failure = (reason: string): InputError =>
    new InputError(
      `Cannot download ${nameOf(url)}: ${reason}. Check the address, or download the file and pass its path.`,
    );
  if (url.username || url.password) throw failure('an address cannot hold a password');
  const lost = (error: unknown): never => {
    throw failure(messageOf(memberOf(error, 'cause') ?? error));
  };
  const response = await fetch(url).catch(lost);
  const { ok, status } = response;
  if (ok) return { bytes: await bodyOf(response, lost, onProgress), status };
  await response.body?.cancel();
  if (status === 403 || status === 404) return { status };
  throw failure(`the server answered ${status}`);
}

function urlOf(address: string | URL): URL {
  try {
    return new URL(address);
  } catch {
    throw new InputError(`${describeValue(String(address))} is no valid URL.`);
  }
}

/** The address is that of the model's file, whatever its name, or of a folder with it. */
export async function placeAt(address: string | URL, onProgress?: OnProgress): Promise<ModelPlace> {
  const url = urlOf(address);
  const namesFolder = url.pathname.endsWith('/');
  const own = namesFolder ? undefined : await download(url, onProgress);
  const isFolder = !url.pathname.endsWith('.safetensors') && !isSafetensors(own?.bytes);
  const addressOf = (name: string): URL => {
    const other = new URL(url);
    other.pathname = url.pathname.replace(isFolder ? /\/?$/ : /\/[^/]*$/, `/${name}`);
    return other;
  };
  const { bytes, status } =
    isFolder || !own ? await download(addressOf(RUNTIME_FILES.model), onProgress) : own;
  if (!bytes) {
    throw new InputError(
      `There is no model at ${nameOf(url)}: the server answered ${status}. Check the address.`,
    );
  }
  if (isPage(bytes)) {
    throw new InputError(
      `There is no model at ${nameOf(url)}: the server answered with a page. Check the address.`,
    );
  }
  return {
    name: nameOf(url),
    file: inMemorySource(bytes),
    // One request then gets a whole model of format 3.
    isFolder: false,
    beside: async (name) => (await download(addressOf(name))).bytes,
    close: () => undefined,
  };
}
