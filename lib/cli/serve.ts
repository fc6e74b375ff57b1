import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import { InputError, warn } from '../common/errors.js';
import { isDirectory } from '../common/files.js';
import { keysOf } from '../common/objects.js';
import { isHubId } from '../hub/ids.js';
import { fetchModel } from '../hub/locate.js';
import { isRuntimeFolder, isRuntimeModel } from '../inference/runtime-locations.js';
import { VERSION } from '../runtime/server/version.js';
import { helpOf, serve, SERVE_FLAGS, type ServeFlags, spelt } from '../serving/serve.js';
import { cacheFolder } from '../setup/locations.js';

/** Changes with any file of the model. */
function fingerprintOf(location: string, int8: boolean): string {
  const inside = isDirectory(location)
    ? fs.readdirSync(location, { recursive: true, encoding: 'utf8' }).sort()
    : [''];
  const files = inside.map((name) => {
    const status = fs.statSync(path.join(location, name), { throwIfNoEntry: false });
    return status?.isFile() ? [name, status.size, status.mtimeMs] : [name];
  });
  return createHash('sha256')
    .update(JSON.stringify([VERSION, path.resolve(location), int8, files]))
    .digest('hex')
    .slice(0, 24);
}

/** Another process exports it, so that the server never loads libtorch. */
async function exportOf(source: string, int8: boolean): Promise<string> {
  const location = isRuntimeModel(source) ? source : await fetchModel(source);
  if (isRuntimeModel(location)) {
    if (int8) warn(`${source} is exported already, so --int8 does not change it.`);
    return location;
  }
  if (!fs.existsSync(location)) throw new InputError(`There is no model at ${source}. Check the path.`);
  const folder = path.join(cacheFolder(), 'served', fingerprintOf(location, int8));
  if (isRuntimeFolder(folder)) return folder;
  console.error(
    `Exporting ${source} into ${folder}, once${int8 ? '' : '. With --int8 it would run about three times as fast'}`,
  );
  const draft = `${folder}-${process.pid}`;
  const main = fileURLToPath(new URL('main.js', import.meta.url));
  const args = [
    main,
    'export',
    location,
    '--format',
    'runtime',
    '--output-dir',
    draft,
    ...(int8 ? ['--int8'] : []),
  ];
  try {
    const [status] = (await once(
      spawn(process.execPath, args, { stdio: ['ignore', 'ignore', 'inherit'] }),
      'close',
    )) as [number];
    if (status !== 0) throw new InputError(`${source} could not be exported, and so cannot be served.`);
    if (!isRuntimeFolder(folder)) fs.renameSync(draft, folder);
  } finally {
    fs.rmSync(draft, { recursive: true, force: true });
  }
  return folder;
}

/** Adds `serve`. */
export function addServe(program: Command): void {
  const command = program
    .command('serve <models...>')
    .description("serve models over HTTP, for OpenAI's, Cohere's and Hugging Face's clients");
  for (const name of keysOf(SERVE_FLAGS)) {
    command.option(`--${spelt(name)} <${SERVE_FLAGS[name].value}>`, helpOf(name));
  }
  command
    .option('--int8', 'round a checkpoint or a hub model to 8-bit integers before serving it')
    .option('--json', 'print the address and the models as JSON')
    .action((models: string[], { int8 = false, ...flags }: ServeFlags & { int8?: boolean }) =>
      serve(models, flags, { isHubId, locate: (source) => exportOf(source, int8) }),
    );
}
