// The platforms that serve models but cannot make them, since libtorch's addon does not run there.
import { nativePlatform } from '../runtime/hosts/node-binaries.js';
import { SetupError } from '../runtime/support/errors.js';

const SERVING = '`predict`, `benchmark` and `sparsetorch/runtime` run an exported model here as they are.';

/** Why this machine cannot compress or train, and what it can do; or nothing, if it can. */
export function platformLimit(): string | undefined {
  if (process.platform === 'win32') {
    return (
      'On Windows, serving is native, but compressing and training take WSL. ' +
      `Run \`wsl --install\`, and then install sparsetorch inside it. ${SERVING}`
    );
  }
  if (nativePlatform().endsWith('-musl') && !process.env.LIBTORCH && !process.env.LIBTORCH_USE_PYTORCH) {
    return (
      'On Alpine and other systems with musl, serving is native, but compressing and training need glibc. ' +
      `Use an image such as node:22-slim for that. ${SERVING}`
    );
  }
  return undefined;
}

/** Refuses such a machine. */
export function checkPlatform(): void {
  const limit = platformLimit();
  if (limit) throw new SetupError(limit);
}
