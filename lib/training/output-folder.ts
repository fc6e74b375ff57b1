import fs from 'node:fs';
import path from 'node:path';
import { InputError, messageOf } from '../common/errors.js';
import { isDirectory, writeAtomically } from '../common/files.js';
import { FILES, stepCheckpoints } from '../formats/checkpoint.js';
import { companionsIn, removeCompanions } from '../formats/tokenizer-files.js';

/** A run's log, as JSON Lines. */
export const LOG_FILE = 'log.jsonl';
/** Where a run keeps TensorBoard's files. */
export const EVENTS_FOLDER = 'runs';

/** A run's folder: `checkpoint-STEP` folders while it trains, and the final model's files at the top. */
export class OutputFolder {
  constructor(readonly path: string) {}

  get latestCheckpoint(): string | undefined {
    return stepCheckpoints(this.path).at(-1);
  }

  /** True for this folder, and for a checkpoint in it. */
  holds(location: string): boolean {
    return [location, path.dirname(path.resolve(location))].some(
      (folder) => path.resolve(folder) === path.resolve(this.path),
    );
  }

  checkpointAt(step: number): string {
    return path.join(this.path, `checkpoint-${step}`);
  }

  /** Fails now, not after training, if the folder is in use or cannot be written. */
  claim({ overwrite }: { overwrite: boolean }): void {
    const taken =
      isDirectory(this.path) &&
      fs
        .readdirSync(this.path)
        .some((name) => !name.startsWith('.') && name !== LOG_FILE && name !== EVENTS_FOLDER);
    if (taken && !overwrite) {
      throw new InputError(
        `The output folder ${this.path} is not empty. Choose another, resume its run, or ask to overwrite it.`,
      );
    }
    try {
      fs.mkdirSync(this.path, { recursive: true });
      fs.accessSync(this.path, fs.constants.W_OK);
    } catch (error) {
      throw new InputError(`Cannot write to the output folder ${this.path}: ${messageOf(error)}`);
    }
  }

  /** Removes what a run wrote after `step`, and drafts that a killed one left. Other files stay. */
  discardAfter(step: number): void {
    const later = stepCheckpoints(this.path).filter((folder) => Number(/\d+$/.exec(folder)?.[0]) > step);
    const drafts = fs.readdirSync(this.path).filter((name) => /^\..*\.partial$/.test(name));
    const names = [...Object.values(FILES), ...drafts];
    for (const name of names) fs.rmSync(path.join(this.path, name), { recursive: true, force: true });
    for (const folder of later) this.remove(folder);
  }

  /** Renames first, so that a half-deleted folder never passes for a checkpoint. */
  private remove(checkpoint: string): void {
    const hidden = path.join(this.path, `.${path.basename(checkpoint)}.partial`);
    fs.renameSync(checkpoint, hidden);
    fs.rmSync(hidden, { recursive: true });
  }

  keepLatest(count: number): void {
    const all = stepCheckpoints(this.path);
    for (const folder of all.slice(0, Math.max(0, all.length - count))) this.remove(folder);
  }

  /** Gives the folder itself a checkpoint's model. The weights come last, and so mark it whole. */
  publish(checkpoint: string): void {
    const skipped = [FILES.weights, FILES.trainingState, FILES.trainingTensors];
    const names = fs
      .readdirSync(checkpoint, { recursive: true, encoding: 'utf8' })
      .filter((name) => !skipped.includes(name) && !isDirectory(path.join(checkpoint, name)));
    // A model of the user's own class brings no such files, so any here are the user's.
    if (companionsIn(checkpoint).length > 0) removeCompanions(this.path);
    for (const name of [...names, FILES.weights]) {
      writeAtomically(path.join(this.path, name), (draft) =>
        fs.copyFileSync(path.join(checkpoint, name), draft, fs.constants.COPYFILE_FICLONE),
      );
    }
  }
}
