import type { Config } from '../runtime/format/config.js';
import type { Module } from './module.js';

/** What a model carries from the checkpoint that it came from to the next one. */
export interface Provenance {
  config?: Config;
  /** The keys whose numbers its config.json spelled as floats. */
  floatKeys?: string[];
  /** Every stage applied so far. */
  recipe?: string;
  /** The tensors that thinning has made smaller, and the layers that were replaced by the identity. */
  shapes?: Record<string, number[]>;
  removedLayers?: string[];
  /** By module: which of its first heads it still has, where it must know that. */
  keptUnits?: Record<string, number[]>;
  /** Other files that belong with it, such as a tokenizer's, by name. */
  files: Record<string, Uint8Array | string>;
}

/** A property that copies of a model inherit, and that walks of its tree pass over. */
const KEY = 'sparsetorchProvenance';

/** The model's provenance, which starts empty and may be changed in place. */
export function provenanceOf(model: Module): Provenance {
  const owner: Module & { [KEY]?: Provenance } = model;
  owner[KEY] ??= { files: {} };
  return owner[KEY];
}
