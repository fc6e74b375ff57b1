// @ts-check
// docs/modifiers.md.
import { catalogue } from './catalogue.js';

/** @typedef {(typeof catalogue)[number]['keys'][number]} Key */

const TYPES = {
  number: 'number',
  integer: 'whole number',
  boolean: 'flag',
  string: 'name',
  array: 'list',
  object: 'map',
  null: 'null',
};

/** @param {any} schema */
function boundsOf({ minimum, exclusiveMinimum, maximum }) {
  const lower = exclusiveMinimum === undefined ? ` from ${minimum}` : ` above ${exclusiveMinimum}`;
  if (minimum === undefined && exclusiveMinimum === undefined) return '';
  return maximum === undefined ? lower : `${lower} to ${maximum}`;
}

/**
 * @param {any} schema
 * @returns {string}
 */
function inWords(schema) {
  if (schema.description) return schema.description;
  if (schema.anyOf) return [...new Set(schema.anyOf.map(inWords))].join(', or ');
  if (schema.enum) return schema.enum.map((/** @type {string} */ value) => `\`${value}\``).join(', ');
  return (TYPES[/** @type {'number'} */ (schema.type)] ?? 'anything') + boundsOf(schema);
}

/** @param {Key} key */
function defaultOf({ schema, isRequired, fallback }) {
  if (isRequired) return 'required';
  if ('default' in schema) return `\`${JSON.stringify(schema.default).replaceAll('"', '')}\``;
  return fallback ?? 'none';
}

/** @param {Key[]} keys */
function tableOf(keys) {
  if (keys.length === 0) return '';
  const rows = keys.map((key) => [`\`${key.key}\``, key.meaning, inWords(key.schema), defaultOf(key)]);
  const lines = [['Key', 'Meaning', 'Value', 'Default'], Array(4).fill('---'), ...rows];
  // Padding to the longest meaning would triple the page.
  return `<!-- prettier-ignore -->\n${lines.map((cells) => `| ${cells.join(' | ')} |\n`).join('')}`;
}

/** The page as Markdown. */
export function modifierPage() {
  const links = catalogue.map(({ type }) => `[${type.replace(/Modifier$/, '')}](#${type.toLowerCase()})`);
  const sections = catalogue.map(
    ({ type, summary, keys }) =>
      `## ${type}\n\n${summary}\n\n${tableOf(keys.filter(({ isCommon }) => !isCommon))}`,
  );
  return `# Recipe reference

A _modifier_ is one entry of a [recipe](recipes.md). \`npm run reference\` generates this page from their schemas.
[Pruning](pruning.md), [quantization](quantization.md) and [one-shot methods](oneshot.md#modifiers) say which to choose.

${links.join(', ')}

Every modifier takes these two keys:

${tableOf(catalogue[0].keys.filter(({ isCommon }) => isCommon))}
${sections.join('\n')}`;
}
