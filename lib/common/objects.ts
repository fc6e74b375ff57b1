import { checkOptions } from '../runtime/support/objects.js';

export {
  asText,
  checkOptions,
  getOrAdd,
  isJsonObject,
  isPlainObject,
  type Json,
  keysOf,
  mapValues,
  parseJson,
  present,
  toList,
  uniqueBy,
} from '../runtime/support/objects.js';

/** The same values, under other keys. */
export function mapKeys<Value>(
  record: Readonly<Record<string, Value>>,
  rename: (key: string) => string,
): Record<string, Value> {
  return Object.fromEntries(Object.entries(record).map(([key, value]) => [rename(key), value]));
}

/** `options` over `defaults`, whose keys are the only valid ones. `undefined` takes the default. */
export function withDefaults<Options extends object>(
  owner: string,
  options: Partial<Options>,
  defaults: Options,
): Options {
  checkOptions(owner, options, Object.keys(defaults));
  return { ...defaults, ...definedOnly(options) };
}

/** The entries whose value is not `undefined`. */
export function definedOnly<Given extends object>(
  record: Given,
): { [Key in keyof Given]: Exclude<Given[Key], undefined> } {
  return Object.fromEntries(Object.entries(record).filter(([, value]) => value !== undefined)) as never;
}
