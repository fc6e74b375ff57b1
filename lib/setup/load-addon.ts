import { createRequire } from 'node:module';
import { messageOf } from '../common/errors.js';
import { SetupError } from '../runtime/support/errors.js';
import { addonFile, findLibtorch, PLATFORM } from './locations.js';
import { checkPlatform } from './platform-limits.js';
import { ensureAddon } from './prebuilt.js';

/** The built addon's exports, or one error with the platform, the cause and the command that mends it. */
export function loadAddon(): unknown {
  const failure = (cause: string, flags: string = ''): SetupError =>
    new SetupError(
      `sparsetorch cannot load its native addon on ${PLATFORM}, Node ${process.versions.node}: ${cause}\n` +
        `Run \`npx sparsetorch setup${flags}\`.`,
    );
  checkPlatform();
  const libtorch = findLibtorch();
  if (!libtorch) throw failure('libtorch has not been fetched yet.');
  const file = addonFile(libtorch);
  if (!ensureAddon(libtorch)) throw failure('it has not been built yet.');
  try {
    return createRequire(import.meta.url)(file);
  } catch (error) {
    throw failure(messageOf(error), ' --rebuild');
  }
}
