// A model at an http or https address.
import { describeValue, InputError, memberOf, messageOf } from '../support/errors.js';
import { inMemorySource } from './safetensors.js';
import { type ModelPlace, RUNTIME_FILES } from './stored-model.js';

/** True for an address that is fetched. */
export const isWebAddress = (source: string | URL): boolean => /^https?:\/\//i.test(String(source));

/** Without its password and its query, which may hold a key. */
const nameOf = ({ origin, pathname }: URL): string => origin + pathname;

/** Nothing where the server says that it has no such file. Stores of objects say so with 403. */
async function download(url: URL): Promise<{ bytes?: Uint8Array; status: number }> {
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
  if (ok) return { bytes: new Uint8Array(await response.arrayBuffer().catch(lost)), status };
  await response.body?.cancel();
  if (status === 403 || status === 404) return { status };
  throw failure(`the server answered ${status}`);
}

/** A safetensors file's header starts after eight bytes, of which the last are zeros. */
const isSafetensors = (bytes: Uint8Array | undefined): boolean =>
  bytes?.[7] === 0 && bytes[8] === '{'.charCodeAt(0);

/** The address is that of the model's file, whatever its name, or of a folder with it. */
export async function placeAt(address: string | URL): Promise<ModelPlace> {
  if (!URL.canParse(String(address))) {
    throw new InputError(`${describeValue(String(address))} is no valid URL.`);
  }
  const url = new URL(address);
  const namesFolder = url.pathname.endsWith('/');
  const own = namesFolder ? undefined : await download(url);
  const isFolder = !url.pathname.endsWith('.safetensors') && !isSafetensors(own?.bytes);
  const addressOf = (name: string): URL => {
    const other = new URL(url);
    other.pathname = url.pathname.replace(isFolder ? /\/?$/ : /\/[^/]*$/, `/${name}`);
    return other;
  };
  const { bytes, status } = isFolder || !own ? await download(addressOf(RUNTIME_FILES.model)) : own;
  if (!bytes) {
    throw new InputError(
      `There is no model at ${nameOf(url)}: the server answered ${status}. Check the address.`,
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
