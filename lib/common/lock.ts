import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import lockfile from 'proper-lockfile';
import { codeOf } from './errors.js';

/**
 * Waits until no other process holds the lock at this path, and returns what releases it.
 * The lock of a process that was killed goes stale after ten seconds, and is then taken over. So is that of one that was
 * suspended. With `survivesLoss`, it is up to the caller to notice that; otherwise the process ends.
 */
export async function acquireLock(
  lockPath: string,
  onWait?: () => void,
  { survivesLoss = false } = {},
): Promise<() => Promise<void>> {
  fs.mkdirSync(path.dirname(lockPath), { recursive: true });
  for (let attempt = 0; ; attempt++) {
    try {
      return await lockfile.lock(lockPath, {
        lockfilePath: lockPath,
        realpath: false,
        ...(survivesLoss && { onCompromised: () => undefined }),
      });
    } catch (error) {
      if (codeOf(error) !== 'ELOCKED') throw error;
      if (attempt === 0) onWait?.();
      await sleep(250);
    }
  }
}
