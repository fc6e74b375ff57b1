// Tokens that a model has learnt to do without.
import { memberOf } from '../support/errors.js';
import { Malformed } from './refusals.js';

/** The key of config.json, and the feature that a file with it requires. */
export const SKIPS = { key: 'skipped_tokens', feature: 'tokenizer:skips' };

/** A token with one of these ids is left out, unless it is among the first `from`. The others keep their positions. */
export type Skips = { from: number; ids: number[] };

/** Checks them as a file has them. */
export function checkedSkips(given: unknown): Skips | undefined {
  if (given === undefined) return undefined;
  const from = memberOf(given, 'from');
  const ids = memberOf(given, 'ids');
  if (Array.isArray(ids) && [from, ...(ids as unknown[])].every(Number.isSafeInteger) && Number(from) > 0) {
    return { from: Number(from), ids: ids as number[] };
  }
  throw new Malformed(`its ${SKIPS.key} are malformed`);
}
