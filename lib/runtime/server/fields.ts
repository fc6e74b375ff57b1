// The fields of a request's body. One description both checks a field, and documents it.
import { isJsonObject, type Json, mapValues } from '../support/objects.js';
import { Refusal } from './refusal.js';

/** A kind of value. */
export interface Field<Value = unknown> {
  /** Completes "It must be". */
  kind: string;
  /** In JSON Schema. */
  schema: Record<string, Json>;
  accepts: (value: unknown) => value is Value;
}

/** A body's fields, by name. */
export type Fields = Record<string, Field>;

/** The values of a body that has been checked. */
export type ValuesOf<Own extends Fields> = {
  [Key in keyof Own]: Own[Key] extends Field<infer Value> ? Value : never;
};

function field<Value>(
  kind: string,
  schema: Field['schema'],
  accepts: (value: unknown) => boolean,
): Field<Value> {
  return { kind, schema, accepts: accepts as Field<Value>['accepts'] };
}

/** Any string. */
export const TEXT = field<string>('a string', { type: 'string' }, (value) => typeof value === 'string');

/** True or false. */
export const FLAG = field<boolean>(
  'true or false',
  { type: 'boolean' },
  (value) => typeof value === 'boolean',
);

/** A whole number. */
export const wholeNumber = (minimum: number): Field<number> =>
  field(
    `a whole number from ${minimum}`,
    { type: 'integer', minimum },
    (value) => Number.isSafeInteger(value) && Number(value) >= minimum,
  );

/** Any object. */
export const OBJECT = field<Record<string, Json>>('an object', { type: 'object' }, (value) =>
  isJsonObject(value as Json),
);

/** One of these words. */
export const oneOf = <Word extends string>(...words: Word[]): Field<Word> =>
  field(words.map((word) => `'${word}'`).join(' or '), { type: 'string', enum: words }, (value) =>
    words.includes(value as Word),
  );

/** A list, of at most so many items. */
export const listOf = <Value>(item: Field<Value>, kind: string, maxItems?: number): Field<Value[]> =>
  field(
    kind,
    { type: 'array', items: item.schema, ...(maxItems && { maxItems }) },
    (value) => Array.isArray(value) && value.length <= (maxItems ?? Infinity) && value.every(item.accepts),
  );

/** A list of strings. */
export const TEXTS = listOf(TEXT, 'a list of strings');

/** A value of either kind. */
export const either = <First, Second>(first: Field<First>, second: Field<Second>): Field<First | Second> =>
  field(
    `${first.kind}, or ${second.kind}`,
    { anyOf: [first.schema, second.schema] },
    (value) => first.accepts(value) || second.accepts(value),
  );

/** The same, but it may be left out. */
export const optional = <Value>({ kind, schema, accepts }: Field<Value>): Field<Value | undefined> =>
  field(kind, schema, (value) => value === undefined || accepts(value));

/** An object with these fields. */
export function objectWith<Own extends Fields>(fields: Own): Field<ValuesOf<Own>> {
  const entries = Object.entries(fields);
  const required = entries.filter(([, { accepts }]) => !accepts(undefined)).map(([name]) => name);
  return field(
    `an object with ${entries.map(([name, { kind }]) => `${name} as ${kind}`).join(' and ')}`,
    { type: 'object', required, properties: mapValues<Field, Json>(fields, ({ schema }) => schema) },
    (value) =>
      OBJECT.accepts(value) && entries.every(([name, { accepts }]) => accepts(value[name] ?? undefined)),
  );
}

/** Checks a body's fields. Null counts as left out. */
export function valuesIn<Own extends Fields>(body: Record<string, Json>, fields: Own): ValuesOf<Own> {
  return mapValues<Field, unknown>(fields, ({ kind, accepts }, name) => {
    const value = body[name] ?? undefined;
    if (accepts(value)) return value;
    throw new Refusal(
      'invalid',
      `'${name}' ${body[name] === undefined ? 'is missing. It ' : ''}must be ${kind}.`,
    );
  }) as ValuesOf<Own>;
}
