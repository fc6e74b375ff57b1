import type { Json } from '../common/objects.js';
import type { Module } from './module.js';

export type Config = Record<string, Json>;

/** What a model carries from the checkpoint that it came from to the next one. */
export interface Heritage {
  config?: Config;
  /** Every stage applied so far. */
  recipe?: string;
  /** The tensors that thinning has made smaller, and the layers that were replaced by the identity. */
  shapes?: Record<string, number[]>;
  removedLayers?: string[];
  /** Other files that belong with it, such as a tokenizer's, by name. */
  files: Record<string, Uint8Array | string>;
}

/** A property that copies of a model inherit, and that walks of its tree pass over. */
const KEY = 'sparsetorchHeritage';

export function heritageOf(model: Module): Heritage {
  return ((model as { [KEY]?: Heritage })[KEY] ??= { files: {} });
}
