// Models on disk.
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import type { ByteSource } from '../format/safetensors.js';
import { type ModelPlace, RUNTIME_FILES } from '../format/stored-model.js';
import { codeOf, InputError, messageOf } from '../support/errors.js';

/** A path as it is, and a `file:` URL as a path. */
export function pathOf(location: string | URL): string {
  if (typeof location === 'string' && !location.startsWith('file://')) return location;
  try {
    return fileURLToPath(location);
  } catch (error) {
    throw new InputError(
      `Cannot open ${String(location)}: ${messageOf(error)}. Give a path, or a file, http or https URL.`,
    );
  }
}

/** What `read` gives; or nothing, if there is no such file. */
function ifPresent<Result>(file: string, read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw new InputError(`Cannot read ${file}: ${messageOf(error)}.`);
  }
}

function sourceOf(file: string, descriptor: number): ByteSource {
  return {
    size: fs.fstatSync(descriptor).size,
    read(offset, count) {
      const bytes = new Uint8Array(count);
      ifPresent(file, () => fs.readvSync(descriptor, [bytes], offset));
      return bytes;
    },
    from: (offset) => ({ pieces: [], file: { path: file, offset } }),
  };
}

/** A model's folder, or its file. */
export function openPath(location: string | URL): ModelPlace {
  const name = pathOf(location);
  const status = ifPresent(name, () => fs.statSync(name));
  if (!status) throw new InputError(`There is no model at ${name}. Check the path.`);
  const isFolder = status.isDirectory();
  const file = path.resolve(name, isFolder ? RUNTIME_FILES.model : '');
  const descriptor = ifPresent(file, () => fs.openSync(file, 'r'));
  // Under another name, a file is not the one that an earlier format's runtime.json speaks of.
  const hasNeighbours = path.basename(file) === RUNTIME_FILES.model;
  return {
    name,
    file: descriptor === undefined ? undefined : sourceOf(file, descriptor),
    isFolder,
    beside(own) {
      const other = path.join(path.dirname(file), own);
      return Promise.resolve(hasNeighbours ? ifPresent(other, () => fs.readFileSync(other)) : undefined);
    },
    close() {
      if (descriptor !== undefined) fs.closeSync(descriptor);
    },
  };
}
