import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { checkText, InputError } from '../common/errors.js';
import { present } from '../common/objects.js';
import { findZooModel, isZooStub } from '../recipe/zoo.js';
import { isHubId } from './ids.js';
import { downloadModel } from './model.js';

/** The path of a model that is named by a path, a `zoo:` stub or a hub id. A download blocks. */
export function locateModel(source: string, part: 'whole' | 'tokenizer' = 'whole'): string {
  checkText("A model's path or hub id", source);
  if (isZooStub(source)) return findZooModel(source);
  if (!isHubId(source)) return source;
  const script = fileURLToPath(new URL('hub-process.js', import.meta.url));
  const output = execFileSync(process.execPath, [script, source, part], {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const { folder, error } = JSON.parse(present(output.trim().split('\n').at(-1))) as {
    folder?: string;
    error?: string;
  };
  if (folder === undefined) throw new InputError(error);
  return folder;
}

/** The same, without blocking. */
export async function fetchModel(source: string): Promise<string> {
  return isHubId(source) ? downloadModel(source) : locateModel(source);
}
