// The manual's pages, and their blocks of code.
import fs from 'node:fs';
import path from 'node:path';
import { root } from '../helpers.js';

const manual = fs.readdirSync(path.join(root, 'docs'), { recursive: true, encoding: 'utf8' });

export const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  'CHANGELOG.md',
  ...manual.filter((name) => name.endsWith('.md')).map((name) => `docs/${name}`),
];

export const textOf = (page) => fs.readFileSync(path.join(root, page), 'utf8');

export const blocksOf = (page) =>
  [...textOf(page).matchAll(/^```(\w*)\n([^]*?)^```/gm)].map(([, language, code]) => ({ language, code }));
