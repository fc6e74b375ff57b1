import { distance } from 'fastest-levenshtein';
import { listSome } from './errors.js';

/** A sentence that offers the nearest valid spelling, or the valid ones when none is near. */
export function suggest(wrong: string, valid: Iterable<string>): string {
  const candidates = [...valid];
  if (candidates.length === 0) return '';
  const distances = candidates.map((name) => distance(wrong.toLowerCase(), name.toLowerCase()));
  const least = distances.reduce((a, b) => Math.min(a, b));
  const nearest = candidates[distances.indexOf(least)];
  // Every modifier's name ends alike, which says nothing of nearness.
  if (least <= Math.max(2, wrong.replace(/Modifier$/, '').length / 2)) return ` Did you mean '${nearest}'?`;
  return ` Valid names: ${listSome(candidates, 12)}.`;
}

/** From `start_epoch` to `startEpoch`. */
export function camelCase(name: string): string {
  return name.replace(/(?<=[a-z\d])_([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

/** From `startEpoch` to `start_epoch`. */
export function snakeCase(name: string): string {
  return name.replace(/(?<=[a-z\d])[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}
