import type { Json } from '../common/objects.js';
import type { Module } from './module.js';

/** The contents of a config.json. */
export type Config = Record<string, Json>;

/** What a model carries from the checkpoint that it came from to the next one. */
export interface Heritage {
  config?: Config;
  /** The keys whose numbers its config.json spelled as floats. */
  floatKeys?: string[];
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

/** The model's heritage, which starts empty and may be changed in place. */
export function heritageOf(model: Module): Heritage {
  const heir: Module & { [KEY]?: Heritage } = model;
  heir[KEY] ??= { files: {} };
  return heir[KEY];
}

/** A config's value for `key`, if that is a number. */
export function numberIn(config: Readonly<Config>, key: string): number | undefined {
  const value = config[key];
  return typeof value === 'number' ? value : undefined;
}

/** The `[channels, height, width]` that a vision model's config records. */
export function inputShapeIn({ input_shape: shape }: Readonly<Config> = {}): number[] | undefined {
  return Array.isArray(shape) ? shape.map(Number) : undefined;
}
