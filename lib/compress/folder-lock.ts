// One run at a time in an output folder.
import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { acquireLock } from '../common/lock.js';

const LOCK = '.compress.lock';
/** Names the run that holds the lock, so that one which was suspended can tell that it has lost it. */
const OWNER = '.compress.owner';

/** A run's hold on its folder. */
export class FolderLock {
  private constructor(
    private readonly root: string,
    private readonly token: string,
    private readonly unlock: () => Promise<void>,
  ) {}

  static async take(root: string, onWait: () => void): Promise<FolderLock> {
    const unlock = await acquireLock(path.join(root, LOCK), onWait, { survivesLoss: true });
    const token = randomUUID();
    fs.writeFileSync(path.join(root, OWNER), token);
    return new FolderLock(root, token, unlock);
  }

  private get isHeld(): boolean {
    const file = path.join(this.root, OWNER);
    return fs.existsSync(file) && fs.readFileSync(file, 'utf8') === this.token;
  }

  /** Comes before every write. */
  check(): void {
    if (this.isHeld) return;
    throw new InputError(
      `Another run took ${this.root} over while this one stood still, so this one stops. The folder has the other's result.`,
    );
  }

  async release(): Promise<void> {
    if (!this.isHeld) return;
    fs.rmSync(path.join(this.root, OWNER));
    await this.unlock();
  }
}
