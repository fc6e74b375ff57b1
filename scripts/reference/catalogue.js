// @ts-check
// Every modifier and key, from the zod schemas and the doc comments.
import { modifiers } from 'sparsetorch';
import { z } from 'zod';
import { commentsOfModifiers } from './key-comments.js';

/** The keys that every modifier has. */
export const SCHEDULE_KEYS = new Map([
  ['startEpoch', { meaning: 'The epoch at which it begins; -1 is at once.', fallback: undefined }],
  ['endEpoch', { meaning: 'The epoch at which it ends; -1 is never.', fallback: undefined }],
]);

const snakeCase = (/** @type {string} */ name) =>
  name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

/**
 * Free-form values become "anything", and safe-integer bounds go.
 * @param {any} schema
 * @returns {any}
 */
function simplified(schema) {
  if (Array.isArray(schema)) return schema.map(simplified);
  if (typeof schema !== 'object' || schema === null) return schema;
  const isNoise = (/** @type {[string, unknown]} */ [key, value]) =>
    /^(\$|propertyNames$)/.test(key) || Math.abs(Number(value)) === Number.MAX_SAFE_INTEGER;
  if (JSON.stringify(schema.anyOf?.at(-1)?.additionalProperties ?? {}).includes('$ref'))
    return simplified({ ...schema, anyOf: undefined });
  return Object.fromEntries(
    Object.entries(schema)
      .filter((entry) => !isNoise(entry) && entry[1] !== undefined)
      .map(([key, value]) => [key, simplified(value)]),
  );
}

const comments = commentsOfModifiers();

/**
 * @param {string} type
 * @param {string} key
 * @param {z.ZodType} shape
 */
function describeKey(type, key, shape) {
  const comment = comments.get(type)?.keys.get(key) ?? SCHEDULE_KEYS.get(key);
  if (!comment) throw new Error(`${type}'s key ${key} has no doc comment.`);
  return {
    key: snakeCase(key),
    ...comment,
    isRequired: !shape.safeParse(undefined).success,
    isCommon: comment === SCHEDULE_KEYS.get(key),
    schema: simplified(z.toJSONSchema(shape, { unrepresentable: 'any' })),
  };
}

/** In the order of their names. */
export const catalogue = Object.entries(modifiers)
  .filter(([type]) => /.Modifier$/.test(type))
  .map(([type, Class]) => {
    const summary = comments.get(type)?.summary;
    if (!summary) throw new Error(`${type} has no doc comment.`);
    const shapes = Object.entries(/** @type {any} */ (Class).shape);
    return { type, summary, keys: shapes.map(([key, shape]) => describeKey(type, key, shape)) };
  });
