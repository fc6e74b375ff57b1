// @ts-check
// docs/api: a page for each entry point and each namespace.
import ts from 'typescript';
import { apiEntry } from './api-entry.js';
import { catalogue } from './catalogue.js';
import { ENTRY_POINTS, exportsOf, moduleOf, summaryOf } from './program.js';

/** @typedef {{ title: string, from: string, entries: [string, ts.Symbol][] }} Page */

const isNamespace = (/** @type {[string, ts.Symbol]} */ [, symbol]) => symbol.flags & ts.SymbolFlags.Module;
const fileOf = (/** @type {Page} */ { title }) => `${title.replace('sparsetorch/', '').replace('/', '-')}.md`;

/**
 * A module's page, and then its namespaces'.
 * @param {string} title
 * @param {string} from
 * @param {ts.Symbol} module
 * @returns {Page[]}
 */
function pagesOf(title, from, module) {
  const exported = exportsOf(module).sort(([a], [b]) => a.localeCompare(b, 'en'));
  const prefix = title === from ? '' : `${title}.`;
  return [
    { title, from, entries: exported.filter((entry) => !isNamespace(entry)) },
    ...exported.filter(isNamespace).flatMap(([name, inner]) => pagesOf(prefix + name, from, inner)),
  ];
}

const pages = Object.entries(ENTRY_POINTS).flatMap(([name, file]) => pagesOf(name, name, moduleOf(file)));
const listed = new Set(pages.flatMap(({ entries }) => entries.map(([, symbol]) => symbol)));

/** @param {[string, ts.Symbol]} entry */
function paragraphsOf([name, symbol]) {
  if (!catalogue.some(({ type }) => type === name)) return [`## ${name}`, ...apiEntry(name, symbol, listed)];
  const settings = `Its constructor takes [its keys](../modifiers.md#${name.toLowerCase()}) in camelCase.`;
  return [`## ${name}`, `${summaryOf(symbol)} ${settings}`];
}

/** @param {Page} page */
function render({ title, from, entries }) {
  const [namespace] = title.split('.');
  const imported = title === from ? '...' : namespace;
  const usage = `\`import { ${imported} } from '${from}'\`. The [API reference](README.md) has the other pages.`;
  return `${[`# ${title}`, usage, ...entries.flatMap(paragraphsOf)].filter(Boolean).join('\n\n')}\n`;
}

/** @param {Page} page */
function contentsLine(page) {
  const values = page.entries.filter(([, symbol]) => symbol.flags & ts.SymbolFlags.Value);
  return `- [**${page.title}**](${fileOf(page)}): ${values.map(([name]) => `\`${name}\``).join(', ')}`;
}

const INTRODUCTION = `# API reference

\`npm run reference\` generates these pages from the doc comments. Most programs need only [\`compress\`](sparsetorch.md#compress),
and [\`Pipeline\`](runtime.md#pipeline) to serve its result.`;

/** Each page's name and Markdown. */
export const apiPages = () => [
  ['README.md', `${INTRODUCTION}\n\n${pages.map(contentsLine).join('\n')}\n`],
  ...pages.map((page) => [fileOf(page), render(page)]),
];
