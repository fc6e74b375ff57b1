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

/** Tells the user of something that does not stop the work. */
export function warn(message: string): void {
  console.warn(`sparsetorch: ${message}`);
}

/** Names a value's kind for a message, without printing a large one. */
export function describeValue(value: unknown): string {
  if (typeof value === 'string') return `the string '${value.slice(0, 40)}'`;
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (typeof value !== 'object' || value === null) return String(value);
  const kind = value.constructor?.name ?? 'Object';
  return kind === 'Object' ? 'an object' : `a ${kind}`;
}

/** The first few names, and how many more there are. */
export function listSome(names: readonly string[], most: number = 8): string {
  const rest = names.length - most;
  return names.slice(0, most).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}

/** True for an error that libtorch raised. */
export function isTensorError(error: unknown): error is Error {
  return error instanceof Error && error.name === 'TensorError';
}
