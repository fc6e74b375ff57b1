// The kinds of value that settings take, and their validation in plain words.
import { z } from 'zod';
import { describeValue, memberOf } from '../common/errors.js';
import { isPlainObject } from '../common/objects.js';
import { snakeCase, suggest } from '../common/spelling.js';
import { parseDecimal } from './expression.js';
import type { SettingPath } from './read.js';

const FLAGS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
]);

/** Also reads a number in quotes. */
export function numeric(schema: z.ZodNumber = z.number()): z.ZodType<number, number> {
  const read = (value: unknown): unknown =>
    typeof value === 'string' ? (parseDecimal(value) ?? value) : value;
  return z.preprocess(read, schema) as z.ZodType<number, number>;
}

/** True or false, also as yes or no, on or off, 1 or 0. */
export const flag = z.preprocess(
  (value) => (typeof value === 'object' ? value : (FLAGS.get(String(value).toLowerCase()) ?? value)),
  z.boolean(),
) as z.ZodType<boolean, boolean>;

/** From 0 to 1. */
export const fraction = numeric(z.number().min(0).max(1));
/** At least 0. */
export const nonNegative = numeric(z.number().min(0));
/** Above 0. */
export const positive = numeric(z.number().positive());
/** A whole number above 0. */
export const count = numeric(z.number().int().positive());
/** At least 0, or -1. */
export const epoch = numeric(
  z.number().refine((value) => value >= 0 || value === -1, 'must be -1, or at least 0'),
);

/** YAML reads the name of a Sequential's child as a number. */
export const name = z.preprocess(
  (value) => (Number.isInteger(value) ? String(value) : value),
  z.string(),
) as z.ZodType<string, string>;
/** One name, or a list. */
export const names = z.union([name, z.array(name)]);

/** What is wrong with a setting, and where. */
export interface SettingProblem {
  path: SettingPath;
  message: string;
}

const KINDS: Partial<Record<string, string>> = {
  number: 'a number',
  int: 'a whole number',
  boolean: 'true or false',
  string: 'a name',
  array: 'a list',
  tuple: 'a list',
  object: 'a map',
  record: 'a map',
};

function valueAt(root: unknown, path: SettingPath): unknown {
  return path.reduce(memberOf, root);
}

function isWrongKind(issues: z.core.$ZodIssue[]): boolean {
  return issues.some((issue) => issue.code === 'invalid_type' && issue.path.length === 0);
}

function explain(issue: z.core.$ZodIssue, settings: unknown, above: SettingPath): SettingProblem {
  const path = [...above, ...issue.path];
  const label = `'${path.map((key) => (typeof key === 'string' ? snakeCase(key) : String(key))).join('.')}'`;
  const value = valueAt(settings, path);
  const must = (rule: string, hint: string = ''): SettingProblem => ({
    path,
    message:
      value === undefined
        ? `${label} is missing; it ${rule}.`
        : `${label} ${rule}, but is ${describeValue(value)}.${hint}`,
  });
  switch (issue.code) {
    case 'unrecognized_keys':
      return { path: [...path, issue.keys[0]], message: issue.message };
    case 'invalid_type':
      return must(`must be ${KINDS[issue.expected] ?? issue.expected}`);
    case 'too_small':
      if (issue.origin === 'array') return must(`must have at least ${issue.minimum} entries`);
      return must(`must be ${issue.inclusive ? 'at least' : 'above'} ${issue.minimum}`);
    case 'too_big':
      if (issue.origin === 'array') return must(`must have at most ${issue.maximum} entries`);
      return must(`must be ${issue.inclusive ? 'at most' : 'below'} ${issue.maximum}`);
    case 'invalid_value': {
      const hint = typeof value === 'string' ? suggest(value, issue.values.map(String)) : '';
      return must(`must be one of ${issue.values.map(String).join(', ')}`, hint.includes('?') ? hint : '');
    }
    case 'invalid_union': {
      // The alternative of the value's own kind says most about what is wrong.
      const closest = issue.errors.find((issues) => !isWrongKind(issues));
      if (closest) return explain(closest[0], settings, path);
      const kinds = issue.errors.map(([first]) => KINDS[(first as z.core.$ZodIssueInvalidType).expected]);
      return must(`must be ${[...new Set(kinds)].join(' or ')}`);
    }
    default:
      return must(issue.message);
  }
}

/** A map with these keys only. Its message for another key offers the nearest of them. */
export function keysOnly<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: (issue) => {
      if (issue.code !== 'unrecognized_keys') return undefined;
      const key = snakeCase(issue.keys[0]);
      return `there is no key '${key}'.${suggest(key, Object.keys(shape).map(snakeCase))}`;
    },
  });
}

/** The parsed settings, or the one problem most worth reporting. */
export function validate<Output>(
  schema: z.ZodType<Output>,
  settings: unknown,
  fail: (problem: SettingProblem) => never,
): Output {
  const result = schema.safeParse(settings);
  if (result.success) return result.data;
  // A misspelt key also shows as a missing one; the spelling is the cause.
  const { issues } = result.error;
  return fail(explain(issues.find(({ code }) => code === 'unrecognized_keys') ?? issues[0], settings, []));
}

/** Makes arrays and plain objects read-only, all the way down. */
export function deepFreeze<Value>(value: Value): Value {
  if (Array.isArray(value) || isPlainObject(value)) Object.values(Object.freeze(value)).forEach(deepFreeze);
  return value;
}
