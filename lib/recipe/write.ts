import { dump } from 'js-yaml';
import type { ModifierEntry, Recipe } from './read.js';

/** Such a list stands on one line. */
const LONG_LIST_OF_IDS = /:\n(?: +- \d+\n){64,}/g;

function yaml(value: unknown, indent: number = 0): string {
  return dump(value, { noRefs: true, lineWidth: -1, skipInvalid: true })
    .replace(LONG_LIST_OF_IDS, (lines) => `: [${lines.match(/\d+/g)?.join(', ')}]\n`)
    .replace(/^(?=.)/gm, ' '.repeat(indent));
}

function group(key: string, modifiers: ModifierEntry[], indent: number): string {
  const margin = ' '.repeat(indent);
  const items = modifiers.map(({ type, settings }) =>
    Object.keys(settings).length > 0
      ? `${margin}  - !${type}\n${yaml(settings, indent + 4)}`
      : `${margin}  - !${type} {}\n`,
  );
  return `${margin}${key}:${items.length > 0 ? '' : ' []'}\n${items.join('')}`;
}

/** The tagged dialect, with values in place of variables. */
export function writeRecipe({ version, metadata, stages }: Recipe): string {
  const sections = stages.map(({ name, modifiers }, index) =>
    name === undefined
      ? group(index === 0 ? 'modifiers' : `modifiers_${index}`, modifiers, 0)
      : `${yaml(name).trim()}:\n${group('modifiers', modifiers, 2)}`,
  );
  if (sections.length === 0) sections.push(group('modifiers', [], 0));
  if (Object.keys(metadata).length > 0) sections.unshift(yaml({ __metadata__: metadata }));
  if (version !== undefined) sections.unshift(yaml({ version }));
  return sections.join('\n');
}
