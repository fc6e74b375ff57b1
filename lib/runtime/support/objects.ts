import { describeValue, InputError } from './errors.js';
import { suggest } from './spelling.js';

/** Any value that JSON can hold. */
export type Json = null | boolean | number | string | Json[] | { [key: string]: Json };

/** True for an object in braces, and false for an array or a class's instance. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** The same keys, with converted values. */
export function mapValues<From, To>(
  record: Readonly<Record<string, From>>,
  convert: (value: From, key: string) => To,
): Record<string, To> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [key, convert(value, key)]));
}

/** An array as it is, and anything else as an array of one. */
export function toList<Item>(items: Item | readonly Item[]): readonly Item[] {
  return Array.isArray(items) ? (items as readonly Item[]) : [items as Item];
}

/** Refuses a misspelt option, which plain JavaScript would otherwise ignore in silence. */
export function checkOptions(owner: string, options: unknown, known: readonly string[]): void {
  if (!isPlainObject(options)) {
    throw new TypeError(`${owner} takes its options as an object, but got ${describeValue(options)}`);
  }
  const unknown = Object.keys(options).find((key) => !known.includes(key));
  if (unknown !== undefined) {
    throw new InputError(`${owner} has no option '${unknown}'.${suggest(unknown, known)}`);
  }
}

/** A string as it is, and any other value as JSON. */
export function asText(value: Json): string {
  return typeof value === 'string' ? value : JSON.stringify(value);
}

/** A value that the code around it has made sure of. Its absence is a fault of ours, not the user's. */
export function present<Value>(value: Value | null | undefined): Value {
  if (value === undefined || value === null) {
    throw new Error('sparsetorch lost a value that it needs. Please report this.');
  }
  return value;
}

/** The object's own keys, with their type. */
export function keysOf<Key extends string>(record: Readonly<Partial<Record<Key, unknown>>>): Key[] {
  return Object.keys(record) as Key[];
}

/** The items without repeats of `keyOf`'s result; the first of each stays. */
export function uniqueBy<Item>(items: Iterable<Item>, keyOf: (item: Item) => unknown): Item[] {
  const firsts = new Map<unknown, Item>();
  for (const item of items) if (!firsts.has(keyOf(item))) firsts.set(keyOf(item), item);
  return [...firsts.values()];
}

/** The map's value for `key`, which `make` supplies the first time. */
export function getOrAdd<Key, Value>(
  map: Pick<Map<Key, Value>, 'get' | 'has'> & { set(key: Key, value: Value): unknown },
  key: Key,
  make: () => Value,
): Value {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}

/** `JSON.parse`, with the type of what it gives. */
export function parseJson(text: string): Json {
  return JSON.parse(text) as Json;
}

/** True for a JSON value in braces. */
export function isJsonObject(value: Json | undefined): value is Record<string, Json> {
  return isPlainObject(value);
}
