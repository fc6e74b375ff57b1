/** A mistake in what the user passed: a flag, a file, a setting. The message names the remedy. */
export class InputError extends Error {
  override name: string = 'InputError';
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The `code` of a system error, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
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
  const kind = (value.constructor as { name: string } | undefined)?.name ?? 'Object';
  return kind === 'Object' ? 'an object' : `a ${kind}`;
}

/** The first few names, and how many more there are. */
export function listSome(names: readonly string[], most: number = 8): string {
  const rest = names.length - most;
  return names.slice(0, most).join(', ') + (rest > 0 ? ` and ${rest} more` : '');
}
