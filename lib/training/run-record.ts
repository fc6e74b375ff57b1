import { memberOf } from '../common/errors.js';
import { isPlainObject, type Json } from '../common/objects.js';
import type { SplitPlan } from '../data/split.js';
import { Checkpoint } from '../formats/checkpoint.js';

/** What a command stores in its checkpoints' metadata, so that a resumed run takes the same rows. */
export function splitMetadata(split: SplitPlan | undefined): Record<string, Json> {
  return {
    validation_split: split
      ? { percentage: split.percentage, seed: split.seed, joins_duplicates: !split.partsDuplicates }
      : null,
  };
}

/** The split of the run in this folder: `null` if it had none, `undefined` if it is of release 0.1.0, which made none. */
export function recordedSplit(folder: string): SplitPlan | null | undefined {
  const split = memberOf(new Checkpoint(folder).manifest.metadata, 'validation_split');
  if (!isPlainObject(split)) return split === null ? null : undefined;
  return {
    percentage: Number(split.percentage),
    seed: Number(split.seed),
    partsDuplicates: split.joins_duplicates !== true,
  };
}
