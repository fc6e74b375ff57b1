import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { decodeText } from '../runtime/support/text.js';
import { checkText, codeOf, InputError, messageOf } from './errors.js';
import { isJsonObject, type Json, parseJson } from './objects.js';

/** The folder with package.json. */
export const packageRoot: string = fileURLToPath(new URL('../..', import.meta.url));

/** True for a folder that exists. */
export function isDirectory(file: string): boolean {
  return fs.existsSync(file) && fs.statSync(file).isDirectory();
}

/** Runs a read, and words its commonest failures for the user. `what` names the kind of file. */
export function reading<Result>(file: string, what: string, read: () => Result): Result {
  const given: unknown = file;
  if (!(given instanceof URL || given instanceof Buffer)) checkText(`The path of the ${what}`, given);
  try {
    return read();
  } catch (error) {
    const code = codeOf(error);
    if (code === 'ENOENT') throw new InputError(`There is no ${what} at ${file}. Check the path.`);
    if (code === 'EISDIR') throw new InputError(`${file} is a folder. Pass the ${what} itself.`);
    if (code === 'EACCES') throw new InputError(`No permission to read the ${what} ${file}.`);
    throw error;
  }
}

/** A file's text, in whatever encoding people saved it. */
export function readText(file: string, what: string): string {
  const bytes = reading(file, what, () => fs.readFileSync(file));
  return decodeText(bytes, file);
}

/** A JSON file's value. `what` names the kind of file in messages. */
export function readJson(file: string, what: string): Json {
  const text = readText(file, what);
  try {
    return parseJson(text);
  } catch (error) {
    throw new InputError(`The ${what} ${file} is not valid JSON: ${messageOf(error)}`);
  }
}

/** A JSON file that must hold an object. */
export function readJsonObject(file: string, what: string): Record<string, Json> {
  const value = readJson(file, what);
  if (!isJsonObject(value)) throw new InputError(`${file} must hold a JSON object.`);
  return value;
}

/** Writes indented JSON, with a final line break. */
export function writeJson(file: string, value: unknown): void {
  fs.writeFileSync(file, `${JSON.stringify(value, null, 2)}\n`);
}

function flush(file: string): void {
  if (isDirectory(file)) for (const name of fs.readdirSync(file)) flush(path.join(file, name));
  const descriptor = fs.openSync(file, 'r');
  try {
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Has `write` make a file or folder under a hidden name, then gives it its real name in one step. */
export function writeAtomically(target: string, write: (draft: string) => void): void {
  const folder = path.dirname(path.resolve(target));
  const draft = path.join(folder, `.${path.basename(target)}.${randomBytes(4).toString('hex')}.partial`);
  fs.mkdirSync(folder, { recursive: true });
  try {
    write(draft);
    flush(draft);
    fs.renameSync(draft, target);
  } catch (error) {
    fs.rmSync(draft, { recursive: true, force: true });
    if (codeOf(error) !== 'ENOSPC') throw error;
    throw new InputError(`The disk is full, so ${target} was not written. Free some space and try again.`);
  }
}
