import fs from 'node:fs';
import { editDistance } from '../runtime/support/spelling.js';

/** The form of a repository's name. */
export const HUB_ID = /^\w[\w.-]*(\/\w[\w.-]*)?$/;

/** A name, and the branch, tag or commit after its `@`. */
export function partsOfId(source: string): { name: string; revision?: string } {
  const [, name = source, revision] = /^([^@]+)@(\w[\w.-]*(?:\/\w[\w.-]*)*)$/.exec(source) ?? [];
  return { name, revision };
}

/** True if it would be a folder here but for a slip of the hand. One that differs in a digit is more likely another model. */
function isMistypedFolder(name: string): boolean {
  const [first, ...rest] = name.split('/');
  const lettersOf = (text: string): string => text.replace(/\d/g, '');
  const isNear = (entry: string): boolean =>
    lettersOf(entry) !== lettersOf(first) && editDistance(entry, first) <= (first.length > 7 ? 2 : 1);
  return fs.readdirSync('.').some((entry) => isNear(entry) && fs.existsSync([entry, ...rest, '.'].join('/')));
}

/** `name` or `owner/name`, perhaps with `@revision`, unless that is a path here, or starts as one. */
export function isHubId(source: string): boolean {
  const { name } = partsOfId(source);
  return (
    HUB_ID.test(name) &&
    !/\.(pth?|bin|ckpt|safetensors|onnx|jsonl?|csv|tsv|txt|parquet|xlsx)$/.test(source) &&
    !fs.existsSync(source.split('/')[0]) &&
    !isMistypedFolder(name)
  );
}
