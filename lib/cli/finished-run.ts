// What a training command leaves in its folder once it has finished.
import fs from 'node:fs';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { ownRank } from '../distributed/environment.js';
import { FILES } from '../formats/checkpoint.js';
import type { TrainResult } from '../training/options.js';
import { OutputFolder } from '../training/output-folder.js';

/** The flag's help. */
export const KEEP_CHECKPOINTS =
  "keep a finished run's checkpoints, with their optimizer state, so that it can be resumed";

/** Refuses to resume a run whose checkpoints went when it finished. */
export function checkResumable(outputDir: string): void {
  const isFinished =
    fs.existsSync(path.join(outputDir, FILES.weights)) && !new OutputFolder(outputDir).latestCheckpoint;
  if (!isFinished) return;
  throw new InputError(
    `The run in ${outputDir} has finished, and kept no checkpoint to resume. To train its model further, give that folder as --model, with another --output-dir.`,
  );
}

/** Removes a finished run's step checkpoints, which are several times its model's size. Returns where its model is. */
export function withoutCheckpoints(
  { finished, checkpoint }: Partial<TrainResult>,
  outputDir: string,
): string | undefined {
  if (!finished || checkpoint === undefined) return checkpoint;
  if (ownRank() === 0) new OutputFolder(outputDir).keepLatest(0);
  return outputDir;
}
