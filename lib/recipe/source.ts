import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { describeValue } from '../common/errors.js';
import { isDirectory, reading, readText } from '../common/files.js';
import { RecipeError } from './errors.js';
import { findZooRecipe, isZooStub } from './zoo.js';

const MAX_BYTES = 8 * 2 ** 20;

/** A recipe's YAML. */
export interface RecipeText {
  /** What messages call it. */
  file: string;
  yaml: string;
}

/** Blanks all but the front matter, so that its lines keep their numbers. */
function frontMatter(text: string, file: string): string {
  const match = /^(\s*(?:<!--[^]*?-->\s*)?---[ \t]*\n)((?:[^]*?\n)??)(?:---|\.\.\.)[ \t]*$/m.exec(text);
  if (match?.index !== 0) {
    throw new RecipeError("A Markdown recipe must start with YAML front matter between two '---' lines.", {
      file,
    });
  }
  return match[1].replace(/[^\n]/g, '') + match[2];
}

function isMarkdown(text: string): boolean {
  return /^\s*<!--/.test(text) || /^\s*---[ \t]*\n[^]*?\n---[ \t]*(\n|$)/.test(text);
}

function checkSize(bytes: number, file: string): void {
  if (bytes > MAX_BYTES) {
    throw new RecipeError(`A recipe may have at most ${MAX_BYTES / 2 ** 20} MB. Is this one?`, { file });
  }
}

function fromText(raw: string, file: string, markdown: boolean | undefined): RecipeText {
  checkSize(raw.length, file);
  // Web pages and word processors indent with no-break spaces.
  const text = raw
    .replace(/^\uFEFF/, '')
    .replace(/\r\n?/g, '\n')
    .replaceAll('\u00A0', ' ');
  return { file, yaml: (markdown ?? isMarkdown(text)) ? frontMatter(text, file) : text };
}

/** Reads a path, a `zoo:` stub, a checkpoint's folder, or the recipe's own text. */
export function readRecipeText(source: string | URL): RecipeText {
  if (source instanceof URL) return readRecipeText(fileURLToPath(source));
  if (typeof source !== 'string') {
    throw new RecipeError(`A recipe is a path or YAML text, but got ${describeValue(source)}.`);
  }
  if (isZooStub(source)) return readRecipeText(findZooRecipe(source));
  const isText = /[\r\n]|:\s|^\s*\{/.test(source) && (source.length > 1024 || !fs.existsSync(source));
  if (isText) return fromText(source, 'recipe', undefined);
  const file = isDirectory(source) ? path.join(source, 'recipe.yaml') : source;
  checkSize(
    reading(file, 'recipe', () => fs.statSync(file).size),
    file,
  );
  const markdown = /\.(md|markdown)$/i.test(file) || (/\.ya?ml$/i.test(file) ? false : undefined);
  return fromText(readText(file, 'recipe'), file, markdown);
}
