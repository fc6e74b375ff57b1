// Tells what `export --format runtime` wrote from other models.
import fs from 'node:fs';
import path from 'node:path';
import { present } from '../common/objects.js';
import { isWebAddress } from '../runtime/format/download.js';
import { FORMAT_NAME } from '../runtime/format/format-3.js';
import { Malformed } from '../runtime/format/refusals.js';
import { readHeader } from '../runtime/format/safetensors.js';
import { RUNTIME_FILES } from '../runtime/format/stored-model.js';
import { openPath } from '../runtime/hosts/node-files.js';

/** True for a folder that holds such a model. */
export function isRuntimeFolder(folder: string): boolean {
  return Object.values(RUNTIME_FILES).some((name) => fs.existsSync(path.join(folder, name)));
}

function isRuntimeFile(file: string): boolean {
  if (path.basename(file) === RUNTIME_FILES.model) return true;
  if (!fs.statSync(file, { throwIfNoEntry: false })?.isFile()) return false;
  const place = openPath(file);
  try {
    return readHeader(present(place.file)).metadata.format === FORMAT_NAME;
  } catch (error) {
    if (error instanceof Malformed) return false;
    throw error;
  } finally {
    place.close();
  }
}

/** True for such a folder, for its one file under any name, and for a URL. */
export function isRuntimeModel(location: string): boolean {
  const isUrl = isWebAddress(location) || location.startsWith('file://');
  return isUrl || isRuntimeFolder(location) || isRuntimeFile(location);
}
