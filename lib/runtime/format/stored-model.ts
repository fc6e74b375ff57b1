import { decodeText } from '../support/text.js';
import type { TextTokenizer } from '../tokenizer/token.js';
import type { Config } from './config.js';
import type { LoadableModel } from './program.js';
import type { ByteSource } from './safetensors.js';

/** The file that is a whole model, and the one beside it that holds the program of formats 1 and 2. */
export const RUNTIME_FILES = { model: 'runtime.safetensors', program: 'runtime.json' };

/** A model that has been found, in any format. */
export interface StoredModel extends LoadableModel {
  name: string;
  config(): Promise<Config>;
  tokenizer(): Promise<TextTokenizer>;
}

/** Where a model is. */
export interface ModelPlace {
  name: string;
  /** The model's file, if there is one. */
  file: ByteSource | undefined;
  /** True if a folder was named, and not that file. */
  isFolder: boolean;
  /** Another file of the same folder, if there is one. */
  beside(name: string): Promise<Uint8Array | undefined>;
  /** Ends the reading of `file`. The engine reads it by itself. */
  close(): void;
}

/** The text of a file beside a model's, if there is one. */
export async function textBeside(place: ModelPlace, name: string): Promise<string | undefined> {
  const bytes = await place.beside(name);
  return bytes && decodeText(bytes, `${name} of ${place.name}`);
}
