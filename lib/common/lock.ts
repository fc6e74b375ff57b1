import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import lockfile from 'proper-lockfile';
import { codeOf } from './errors.js';

/**
 * Waits until no other process holds the lock at this path, and returns what releases it.
 * The lock of a process that was killed goes stale after ten seconds, and is then taken over.
 */
export async function acquireLock(lockPath: string, onWait?: () => void): Promise<() => Promise<void>> {
  fs.mkdirSync(path.dirname(lockPath), { recursive: true });
  for (let attempt = 0; ; attempt++) {
    try {
      return await lockfile.lock(lockPath, { lockfilePath: lockPath, realpath: false });
    } catch (error) {
      if (codeOf(error) !== 'ELOCKED') throw error;
      if (attempt === 0) onWait?.();
      await sleep(250);
    }
  }
}
