/** A mistake in what the user passed: a flag, a file, a setting. The message names the remedy. */
export class InputError extends Error {
  override name: string = 'InputError';
}

/** The message of whatever was thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** A property of a value whose type is not known; `undefined` if it has none. */
export function memberOf(owner: unknown, key: PropertyKey): unknown {
  const canHaveMembers = (typeof owner === 'object' && owner !== null) || typeof owner === 'function';
  return canHaveMembers ? Reflect.get(owner, key) : undefined;
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  const code = memberOf(error, 'code');
  return typeof code === 'string' ? code : undefined;
}

/** Names from files may hold control characters, which must not reach a terminal. */
export function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => JSON.stringify(character).slice(1, -1));
}

/** Refuses anything but a string. `what` starts the message. */
export function checkText(what: string, value: unknown): asserts value is string {
  if (typeof value !== 'string') {
    throw new InputError(`${what} must be a string, but got ${describeValue(value)}.`);
  }
}

/** Names a value's kind for a message, without printing a large one. */
export function describeValue(value: unknown): string {
  if (typeof value === 'string') return `the string '${value.slice(0, 40)}'`;
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (typeof value !== 'object' || value === null) return String(value);
  if (value instanceof Promise) return 'a Promise (is an `await` missing?)';
  const kind = value.constructor?.name ?? 'Object';
  return kind === 'Object' ? 'an object' : `a ${kind}`;
}

/** The first few names, and how many more there are. */
export function listSome(names: readonly string[], most: number = 8): string {
  const rest = names.length - most;
  return names.slice(0, most).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}

/** A native part is missing, or cannot be built or loaded. The message names the remedy. */
export class SetupError extends InputError {
  override name: string = 'SetupError';
}
