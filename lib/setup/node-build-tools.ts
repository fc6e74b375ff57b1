// cmake-js and node-gyp. Few users build the addon, so they are installed only for those who do.
import { createRequire } from 'node:module';
import path from 'node:path';
import { memberOf } from '../common/errors.js';
import { packageRoot, readJsonObject } from '../common/files.js';
import { SetupError } from '../runtime/support/errors.js';
import { cacheFolder } from './locations.js';
import { run, say } from './run.js';

const SCRIPTS = { 'cmake-js': 'cmake-js/bin/cmake-js', 'node-gyp': 'node-gyp/bin/node-gyp.js' };

function resolvedFrom(folder: string, script: string): string | undefined {
  try {
    return createRequire(path.join(folder, 'package.json')).resolve(script);
  } catch {
    return undefined;
  }
}

/** The tool's script: the project's own, or else the cache's, which is installed if need be. */
export async function nodeBuildTool(name: keyof typeof SCRIPTS): Promise<string> {
  const { devDependencies } = readJsonObject(path.join(packageRoot, 'package.json'), 'package file');
  const wanted = `${name}@${String(memberOf(devDependencies, name))}`;
  const folder = path.join(cacheFolder(), wanted.replace(/[^\w.-]+/g, '-'));
  const found = resolvedFrom(packageRoot, SCRIPTS[name]) ?? resolvedFrom(folder, SCRIPTS[name]);
  if (found) return found;
  say(`Installing ${name} into the cache`);
  const flags = ['--prefix', folder, '--ignore-scripts', '--no-audit', '--no-fund'];
  const { ok, output } = await run('npm', ['install', ...flags, wanted]);
  if (ok) return path.join(folder, 'node_modules', SCRIPTS[name]);
  const reason = output.find((line) => line.trim()) ?? 'npm failed';
  throw new SetupError(`Could not install ${name}: ${reason}. Run \`npm install --save-dev ${wanted}\`.`);
}
