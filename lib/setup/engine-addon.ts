// Where the engine's addon is: in the package, or in the cache once it has been built.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { packageRoot } from '../common/files.js';
import { engineAddon, type EngineAddon } from '../runtime/hosts/node-engine.js';
import { SetupError } from '../runtime/support/errors.js';
import { operatorsHeader } from './engine-operators.js';
import { cacheFolder, ENGINE_SOURCES, PLATFORM } from './locations.js';

/** Follows from all that goes into the binary, so that a stale one is never loaded. */
function addonName(): string {
  const hash = createHash('sha256').update(operatorsHeader());
  const names = fs.readdirSync(ENGINE_SOURCES, { recursive: true, encoding: 'utf8' });
  for (const name of names.filter((own) => /\.(cpp|h|json)$/.test(own)).sort()) {
    hash.update(name).update(fs.readFileSync(path.join(ENGINE_SOURCES, name)));
  }
  return `runtime-${PLATFORM}-${hash.digest('hex').slice(0, 16)}.node`;
}

const cachedFile = (name: string): string => path.join(cacheFolder(), 'addons', name);

/** The package's own if it carries one, or else the cache's, if that has been built. */
export function builtEngineAddon(): string | undefined {
  const name = addonName();
  return [path.join(packageRoot, 'prebuilds', name), cachedFile(name)].find((file) => fs.existsSync(file));
}

async function build(): Promise<string> {
  const file = cachedFile(addonName());
  const { buildEngine } = await import('./build-engine.js');
  process.stderr.write('Building the sparsetorch runtime, once; this takes about half a minute\n');
  await buildEngine('node', file);
  return file;
}

let building: Promise<string> | undefined;

/** The same, built if need be. */
export async function engineAddonFile(): Promise<string> {
  const built = builtEngineAddon();
  if (built) return built;
  building ??= build().finally(() => {
    building = undefined;
  });
  return building;
}

/** The addon, for a caller that cannot wait for a build. */
export function engineAddonNow(): EngineAddon {
  return engineAddon(() => {
    const file = builtEngineAddon();
    if (file) return file;
    throw new SetupError('The sparsetorch runtime has not been built yet. Run `npx sparsetorch setup`.');
  });
}
