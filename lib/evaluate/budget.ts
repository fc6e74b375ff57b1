import { describeValue, InputError } from '../common/errors.js';
import { type Use, USES } from '../tasks/task.js';

const KEEP_CLASS = 0.9;

/** Checks the options that `compress` and `evaluate` share. Returns `keepClass`, or its default. */
export function checkBudget({
  keep,
  keepClass = KEEP_CLASS,
  use,
}: {
  keep?: number;
  keepClass?: number;
  use?: Use;
}): number {
  if (keep !== undefined && (typeof keep !== 'number' || !(keep > 0 && keep <= 1))) {
    throw new InputError(
      `keep is a share above 0 and up to 1, such as 0.99, but got ${describeValue(keep)}.`,
    );
  }
  if (typeof keepClass !== 'number' || !(keepClass >= 0 && keepClass <= 1)) {
    throw new InputError(
      `keepClass is a share from 0 to 1, such as 0.9, but got ${describeValue(keepClass)}.`,
    );
  }
  if (use !== undefined && !USES.includes(use)) {
    throw new InputError(`use is '${USES.join("' or '")}', but got ${describeValue(use)}.`);
  }
  return keepClass;
}
