import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { describeValue } from '../common/errors.js';
import { isDirectory, packageRoot, reading, readText } from '../common/files.js';
import { RecipeError } from './errors.js';
import { findZooRecipe, isZooStub } from './zoo.js';

const MAX_BYTES = 8 * 2 ** 20;

/** A recipe's YAML. */
export interface RecipeText {
  /** What messages call it. */
  file: string;
  yaml: string;
}

/** The text below is prose, and modifiers there would not run. Those in its code blocks are examples. */
function checkNothingBelow(text: string, end: number, file: string): void {
  const blank = (part: string): string => part.replace(/[^\n]/g, '');
  const prose =
    blank(text.slice(0, end)) + text.slice(end).replace(/^ *(```|~~~)[^]*?^ *\1|<!--[^]*?-->/gm, blank);
  const found = /^(\w*modifiers:\s*(\[|\n\s*(-|\w+Modifier:))|[ \t]*- +!\w+Modifier\b[ \t]*(\{|$))/m.exec(
    prose,
  );
  if (!found) return;
  const line = prose.slice(0, found.index).split('\n').length;
  throw new RecipeError(
    `Line ${line} has modifiers below the closing '---', where they would not run. Move that '---' below them; or, if they are an example, put them in a code block.`,
    { file },
  );
}

/** A recipe that ships with sparsetorch, by its path in the package, with or without `recipes/` and `.yaml`. */
function shippedRecipe(source: string): string | undefined {
  const name = path.posix.normalize(source).replace(/^recipes\/|\.yaml$/g, '');
  const file = path.join(packageRoot, 'recipes', `${name}.yaml`);
  return /^\w[\w-]*(\/[\w-]+)?$/.test(name) && fs.existsSync(file) ? file : undefined;
}

/** Blanks all but the front matter, so that its lines keep their numbers. */
function frontMatter(text: string, file: string): string {
  const match = /^(\s*(?:<!--[^]*?-->\s*)?---[ \t]*\n)((?:[^]*?\n)??)(?:---|\.\.\.)[ \t]*$/m.exec(text);
  if (match?.index !== 0) {
    throw new RecipeError("A Markdown recipe must start with YAML front matter between two '---' lines.", {
      file,
    });
  }
  checkNothingBelow(text, match[0].length, file);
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
  const found = fs.existsSync(source) ? source : (shippedRecipe(source) ?? source);
  const file = isDirectory(found) ? path.join(found, 'recipe.yaml') : found;
  checkSize(
    reading(file, 'recipe', () => fs.statSync(file).size),
    file,
  );
  const markdown = /\.(md|markdown)$/i.test(file) || (/\.ya?ml$/i.test(file) ? false : undefined);
  return fromText(readText(file, 'recipe'), file, markdown);
}
