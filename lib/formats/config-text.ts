// JavaScript writes 0.0 as 0, which Python reads as an integer, and transformers refuses for a float setting.
import type { Config } from '../runtime/format/config.js';

/** For a config that came from no file. */
const USUAL_FLOAT =
  /(dropout|_pdrop|_prob|_noise|_coef|_theta|factor|_eps|_epsilon|_range|softcapping|_base_freq)$/;
const STRING_OR_NUMBER = /("(?:[^"\\]|\\.)*")(\s*:)?|-?\d[\d.eE+-]*/g;

/** Calls `respell` for each number in JSON text, with the key that came last before it. */
function mapNumbers(text: string, respell: (number: string, key: string) => string): string {
  let key = '';
  return text.replace(STRING_OR_NUMBER, (whole, quoted?: string, colon?: string) => {
    if (quoted === undefined) return respell(whole, key);
    if (colon) key = quoted.slice(1, -1);
    return whole;
  });
}

const isFloat = (number: string): boolean => /[.eE]/.test(number);

/** The keys that JSON text gives floats. */
export function floatKeysIn(text: string): string[] {
  const keys = new Set<string>();
  mapNumbers(text, (number, key) => {
    if (isFloat(number)) keys.add(key);
    return number;
  });
  return [...keys];
}

/** The text of a config.json. */
export function configText(config: Partial<Config>, floatKeys: readonly string[] | undefined): string {
  const wantsFloat = (key: string): boolean => floatKeys?.includes(key) ?? USUAL_FLOAT.test(key);
  const respell = (number: string, key: string): string =>
    wantsFloat(key) && !isFloat(number) ? `${number}.0` : number;
  return `${mapNumbers(JSON.stringify(config, null, 2), respell)}\n`;
}
