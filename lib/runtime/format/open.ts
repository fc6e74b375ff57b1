// Finds a model, and reads it in whichever format it has.
import { host } from '../hosts/current.js';
import { InputError } from '../support/errors.js';
import { isWebAddress, type OnProgress, placeAt } from './download.js';
import { FORMAT_NAME, readFormat3 } from './format-3.js';
import { damagedModel, Malformed } from './refusals.js';
import { type ByteSource, type Header, inMemorySource, readHeader } from './safetensors.js';
import { type ModelPlace, RUNTIME_FILES, type StoredModel, textBeside } from './stored-model.js';

/** A model's folder, its file or the URL of either; or that file's bytes. */
export type ModelSource = string | URL | Uint8Array | ArrayBuffer;

/** True for a file's bytes, whichever realm made them. */
export function areBytes(value: unknown): value is Uint8Array | ArrayBuffer {
  return ['[object Uint8Array]', '[object ArrayBuffer]'].includes(Object.prototype.toString.call(value));
}

function placeOf(source: ModelSource, onProgress: OnProgress | undefined): Promise<ModelPlace> {
  if (!areBytes(source)) {
    return isWebAddress(source)
      ? placeAt(source, onProgress)
      : Promise.resolve(host.openPath(source, onProgress));
  }
  return Promise.resolve({
    name: 'The given model',
    file: inMemorySource(ArrayBuffer.isView(source) ? source : new Uint8Array(source)),
    isFolder: false,
    beside: () => Promise.resolve(undefined),
    close: () => undefined,
  });
}

/** Nothing for a file whose header cannot be read. A runtime.json beside it may say why. */
function headerIn(file: ByteSource): Header | undefined {
  try {
    return readHeader(file);
  } catch (error) {
    if (error instanceof Malformed) return undefined;
    throw error;
  }
}

async function read(place: ModelPlace): Promise<StoredModel> {
  const { name, file } = place;
  const header = file && headerIn(file);
  if (file && header?.metadata.format === FORMAT_NAME) return readFormat3(place, file, header);
  const program = await textBeside(place, RUNTIME_FILES.program);
  if (program !== undefined) {
    // Only these formats need the code that builds a tokenizer.
    const { readEarlierFormat } = await import('./earlier-formats.js');
    return readEarlierFormat(place, program);
  }
  // This time, what is wrong with it is thrown.
  if (file && !header) readHeader(file);
  const remedy = '`sparsetorch export CHECKPOINT --format runtime`';
  throw new InputError(
    file
      ? `${name} is not a whole runtime model. If release 0.2.0 or an earlier one wrote it, give its whole folder, with ${RUNTIME_FILES.program}. Or write one with ${remedy}.`
      : `${name} has no ${RUNTIME_FILES.model}. Write one with ${remedy}.`,
  );
}

/** Reads all of a model but its weights. */
export async function openStoredModel(source: ModelSource, onProgress?: OnProgress): Promise<StoredModel> {
  const place = await placeOf(source, onProgress);
  try {
    return await read(place);
  } catch (error) {
    throw error instanceof Malformed ? damagedModel(place.name, error.message) : error;
  } finally {
    place.close();
  }
}
