import { z } from 'zod';
import { InputError } from '../common/errors.js';
import * as setting from '../recipe/settings.js';

/** The keys that have a value: config.json writes null for one that takes its default. */
export function withoutNulls(config: object): Record<string, unknown> {
  return Object.fromEntries(
    Object.entries(config).filter(([, value]) => value !== null && value !== undefined),
  );
}

/** Checks a config.json, and fills in its defaults. */
export function readConfig<Output>(schema: z.ZodType<Output>, config: object): Output {
  return setting.validate(schema, withoutNulls(config), ({ message }) => {
    throw new InputError(`In config.json, ${message}`);
  });
}
