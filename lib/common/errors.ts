import { printable } from '../runtime/support/errors.js';

export {
  checkText,
  codeOf,
  describeValue,
  InputError,
  listSome,
  memberOf,
  messageOf,
  printable,
} from '../runtime/support/errors.js';

/** Ranks all run the same code, so the first speaks for them. */
function speaksForAll(): boolean {
  return !(Number(process.env.WORLD_SIZE) > 1 && Number(process.env.RANK) > 0);
}

/** Tells the user of something that does not stop the work. */
export function warn(message: string): void {
  if (speaksForAll()) console.warn(`sparsetorch: ${message}`);
}

/** Prints what a command understood, to stderr. */
export function tell(lines: readonly string[]): void {
  if (speaksForAll()) for (const line of lines) process.stderr.write(`${printable(line)}\n`);
}

/** True for an error that libtorch raised. */
export function isTensorError(error: unknown): error is Error {
  return error instanceof Error && error.name === 'TensorError';
}
