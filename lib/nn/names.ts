/** `prefix.name`, or whichever of the two is not empty. */
export function joinName(prefix: string, name: string): string {
  return prefix && name ? `${prefix}.${name}` : prefix || name;
}

/** The parent's name, and the last part. */
export function splitName(name: string): [parent: string, key: string] {
  const dot = name.lastIndexOf('.');
  return [name.slice(0, Math.max(dot, 0)), name.slice(dot + 1)];
}
