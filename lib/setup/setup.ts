import fs from 'node:fs';
import path from 'node:path';
import { messageOf } from '../common/errors.js';
import { isDirectory, packageRoot } from '../common/files.js';
import { acquireLock } from '../common/lock.js';
import { present } from '../common/objects.js';
import { SetupError } from '../runtime/support/errors.js';
import { buildAddon, checkBuildTools } from './build-addon.js';
import { builtEngineAddon, engineAddonFile } from './engine-addon.js';
import { fetchCuda } from './fetch-cuda.js';
import { fetchLibtorch } from './fetch-libtorch.js';
import { cacheFolder, cudaFolder, cudaMarker, findLibtorch, hasCuda, PLATFORM } from './locations.js';
import { checkPlatform } from './platform-limits.js';
import { ensureAddon } from './prebuilt.js';
import { say } from './run.js';

const SCRATCH_PREFIX = 'scratch-';

function isSetUp(): boolean {
  const libtorch = findLibtorch();
  return libtorch !== undefined && ensureAddon(libtorch);
}

async function lockCache(): Promise<() => Promise<void>> {
  try {
    return await acquireLock(path.join(cacheFolder(), 'lock'), () =>
      say('Waiting for another sparsetorch set-up to finish'),
    );
  } catch (error) {
    throw new SetupError(
      `Cannot use the cache ${cacheFolder()}: ${messageOf(error)}. Set SPARSETORCH_CACHE to a writable folder.`,
    );
  }
}

function removeScratchFolders(): void {
  for (const name of fs.readdirSync(cacheFolder())) {
    if (!name.startsWith(SCRATCH_PREFIX)) continue;
    fs.rmSync(path.join(cacheFolder(), name), { recursive: true, force: true, maxRetries: 3 });
  }
}

function carriesAddon(): boolean {
  const folder = path.join(packageRoot, 'prebuilds');
  return isDirectory(folder) && fs.readdirSync(folder).some((name) => name.startsWith(PLATFORM));
}

/** Makes the cache's CUDA build, or its CPU build, the one in use. */
async function choose(cuda: boolean, scratch: string): Promise<void> {
  const found = findLibtorch();
  if (found && found.origin !== 'cache') {
    if (hasCuda(found.folder) === cuda) return;
    throw new SetupError(
      `${found.origin} names a libtorch ${cuda ? 'without' : 'with'} CUDA. Unset it, or point it at another.`,
    );
  }
  if (!cuda) return fs.rmSync(cudaMarker(), { force: true });
  if (!hasCuda(path.join(cudaFolder(), 'torch'))) await fetchCuda(scratch);
  fs.writeFileSync(cudaMarker(), '');
}

/** Gets libtorch and builds both addons, unless they are there. `cuda` changes which libtorch is used from now on. */
export async function setUp({
  rebuild = false,
  cuda,
}: { rebuild?: boolean; cuda?: boolean } = {}): Promise<void> {
  checkPlatform();
  if (!rebuild && cuda === undefined && isSetUp() && builtEngineAddon()) return;
  // Before a long download, not after it.
  if (!carriesAddon() || cuda || process.env.CXX) checkBuildTools();
  const unlock = await lockCache();
  try {
    removeScratchFolders();
    const scratch = fs.mkdtempSync(path.join(cacheFolder(), SCRATCH_PREFIX));
    if (cuda !== undefined) await choose(cuda, scratch);
    if (!findLibtorch()) await (fs.existsSync(cudaMarker()) ? fetchCuda : fetchLibtorch)(scratch);
    if (rebuild || !isSetUp()) {
      checkBuildTools();
      await buildAddon(present(findLibtorch()), scratch);
    }
    await engineAddonFile();
  } finally {
    removeScratchFolders();
    await unlock();
  }
}
