export { suggest } from '../runtime/support/spelling.js';

/** From `start_epoch` to `startEpoch`. */
export function camelCase(name: string): string {
  return name.replace(/(?<=[a-z\d])_([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

/** From `startEpoch` to `start_epoch`. */
export function snakeCase(name: string): string {
  return name.replace(/(?<=[a-z\d])[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
