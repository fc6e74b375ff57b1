// @ts-check
// Writes recipes/schema.json, docs/modifiers.md and docs/api from schemas and doc comments.
// With --check, it fails if any is out of date.
import fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import prettier from 'prettier';
import { apiPages } from './reference/api-pages.js';
import { jsonSchema } from './reference/json-schema.js';
import { modifierPage } from './reference/modifier-page.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const isCheck = process.argv.includes('--check');

/**
 * @param {string} filepath
 * @param {string} text
 */
const formatted = async (filepath, text) => [
  filepath,
  await prettier.format(text, { ...(await prettier.resolveConfig(filepath)), filepath }),
];

const files = [
  await formatted('recipes/schema.json', JSON.stringify(jsonSchema())),
  await formatted('docs/modifiers.md', modifierPage()),
  ...apiPages().map(([name, text]) => [`docs/api/${name}`, text]),
];
if (isCheck) {
  const stale = files.find(([name, text]) => !fs.existsSync(name) || fs.readFileSync(name, 'utf8') !== text);
  if (stale) throw new Error(`${stale[0]} is out of date. Run \`npm run reference\`.`);
} else {
  fs.rmSync('docs/api', { recursive: true, force: true });
  fs.mkdirSync('docs/api');
  for (const [name, text] of files) fs.writeFileSync(name, text);
}
