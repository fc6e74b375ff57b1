import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import lockfile from 'proper-lockfile';
import { codeOf, messageOf } from '../common/errors.js';
import { buildAddon, checkBuildTools } from './build-addon.js';
import { fetchLibtorch } from './fetch-libtorch.js';
import { addonFile, cachedLibtorchFolder, cacheFolder, findLibtorch, SetupError } from './locations.js';
import { say } from './run.js';

const SCRATCH_PREFIX = 'scratch-';

function isSetUp(): boolean {
  const libtorch = findLibtorch();
  return libtorch !== undefined && fs.existsSync(addonFile(libtorch));
}

/** The lock of a process that was killed goes stale after ten seconds, and is then taken over. */
async function lockCache(): Promise<() => Promise<void>> {
  for (let attempt = 0; ; attempt++) {
    try {
      fs.mkdirSync(cacheFolder(), { recursive: true });
      return await lockfile.lock(cacheFolder(), { lockfilePath: path.join(cacheFolder(), 'lock') });
    } catch (error) {
      if (codeOf(error) !== 'ELOCKED') {
        throw new SetupError(
          `Cannot use the cache ${cacheFolder()}: ${messageOf(error)}. Set SPARSETORCH_CACHE to a writable folder.`,
        );
      }
      if (attempt === 0) say('Waiting for another sparsetorch set-up to finish');
      await sleep(500);
    }
  }
}

function removeScratchFolders(): void {
  for (const name of fs.readdirSync(cacheFolder())) {
    if (!name.startsWith(SCRATCH_PREFIX)) continue;
    fs.rmSync(path.join(cacheFolder(), name), { recursive: true, force: true, maxRetries: 3 });
  }
}

/** Gets libtorch and builds the addon, unless both are there. */
export async function setUp({ rebuild = false }: { rebuild?: boolean } = {}): Promise<void> {
  if (!rebuild && isSetUp()) return;
  checkBuildTools();
  const unlock = await lockCache();
  try {
    removeScratchFolders();
    const scratch = fs.mkdtempSync(path.join(cacheFolder(), SCRATCH_PREFIX));
    const found = findLibtorch();
    if (!found) await fetchLibtorch(scratch);
    if (rebuild || !isSetUp()) {
      await buildAddon(found ?? { folder: cachedLibtorchFolder(), origin: 'cache' }, scratch);
    }
  } finally {
    removeScratchFolders();
    await unlock();
  }
}
