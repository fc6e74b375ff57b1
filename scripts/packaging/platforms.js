// @ts-check
import { NATIVE_PLATFORMS, nativePlatform } from '../../dist/runtime/hosts/node-binaries.js';

/**
 * The platforms to pack a native engine for: all, or those that a list names with commas. `own` is this machine's.
 * @param {string | undefined} list
 */
export function platformsIn(list) {
  if (list === undefined) return NATIVE_PLATFORMS;
  const names = list
    .split(',')
    .filter(Boolean)
    .map((name) => (name === 'own' ? nativePlatform() : name));
  const unknown = names.find((name) => !NATIVE_PLATFORMS.includes(name));
  if (unknown === undefined) return names;
  console.error(`There is no platform '${unknown}'. Choose among own, ${NATIVE_PLATFORMS.join(', ')}.`);
  process.exit(2);
}
