// Where the engine's binaries are: in a packed package, or in the cache once they have been built.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { packageRoot } from '../common/files.js';
import { once } from '../runtime/hosts/host.js';
import { nativePlatform } from '../runtime/hosts/node-binaries.js';
import { engineAddon, type EngineAddon } from '../runtime/hosts/node-engine.js';
import { SetupError } from '../runtime/support/errors.js';
import { operatorsHeader } from './engine-operators.js';
import { cacheFolder, ENGINE_SOURCES, ZIG_VERSION } from './locations.js';
import { say } from './run.js';

/** Follows from all that goes into a binary, so that a stale one is never loaded. */
function sourceDigest(): string {
  const hash = createHash('sha256').update(operatorsHeader());
  const names = fs.readdirSync(ENGINE_SOURCES, { recursive: true, encoding: 'utf8' });
  for (const name of names.filter((own) => /\.(cpp|h|json|map)$/.test(own)).sort()) {
    hash.update(name).update(fs.readFileSync(path.join(ENGINE_SOURCES, name)));
  }
  return hash.digest('hex').slice(0, 16);
}

const cachedAddon = (): string =>
  path.join(cacheFolder(), 'addons', `runtime-${nativePlatform()}-${sourceDigest()}.node`);

/** The package's own if it carries one, or else the cache's, if that has been built. */
export function builtEngineAddon(): string | undefined {
  const carried = path.join(packageRoot, 'prebuilds/runtime/prebuilds', `${nativePlatform()}.node`);
  if (fs.existsSync(carried)) return carried;
  const cached = cachedAddon();
  return fs.existsSync(cached) ? cached : undefined;
}

const buildOwn = once(async () => {
  const file = cachedAddon();
  const { buildEngine } = await import('./build-engine.js');
  say('Building the sparsetorch runtime, once; this takes about half a minute');
  await buildEngine('node', file);
  return file;
});

/** The same, built with this machine's compiler if need be. */
export async function engineAddonFile(): Promise<string> {
  return builtEngineAddon() ?? buildOwn();
}

/** The binary that is released for a platform or a WebAssembly build, built with Zig if need be. */
export async function releasedEngineFile(name: string): Promise<string> {
  const file = path.join(cacheFolder(), 'engines', `${sourceDigest()}-zig-${ZIG_VERSION}`, name);
  if (fs.existsSync(file)) return file;
  const { buildEngineFor } = await import('./build-engine.js');
  say(`Building the engine for ${name}, once`);
  await buildEngineFor(name, file);
  return file;
}

/** The addon, for a caller that cannot wait for a build. */
export function engineAddonNow(): EngineAddon {
  return engineAddon(() => {
    const file = builtEngineAddon();
    if (file) return file;
    throw new SetupError('The sparsetorch runtime has not been built yet. Run `npx sparsetorch setup`.');
  });
}
