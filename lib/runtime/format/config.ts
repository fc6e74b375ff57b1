// What serving reads of a model's config.json.
import { range } from '../support/numbers.js';
import { asText, type Json } from '../support/objects.js';

/** The contents of a config.json. */
export type Config = Record<string, Json>;

/** A config's value for `key`, if that is a number. */
export function numberIn(config: Readonly<Config>, key: string): number | undefined {
  const value = config[key];
  return typeof value === 'number' ? value : undefined;
}

/** The `[channels, height, width]` that a vision model's config records. */
export function inputShapeIn({ input_shape: shape }: Readonly<Config> = {}): number[] | undefined {
  return Array.isArray(shape) ? shape.map(Number) : undefined;
}

/** The names of a config's labels, in the order of the model's outputs. */
export function labelsOf({ id2label, num_labels }: Config): string[] {
  if (id2label && typeof id2label === 'object') return Object.values(id2label).map(asText);
  return range(typeof num_labels === 'number' ? num_labels : 2).map((index) => `LABEL_${index}`);
}
