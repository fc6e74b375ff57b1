import { warn } from '../common/errors.js';
import { range, uniformStream } from '../common/numbers.js';
import { getOrAdd, uniqueBy } from '../common/objects.js';

/** A smaller group stays whole for training, unless no group is this large. */
const SMALLEST_GROUP = 5;

/** How much of the training data to validate on, when there is no other. */
export interface SplitPlan {
  percentage: number;
  seed: number;
  /** A run that an earlier release began goes on with its split, in which copies may be on both sides. */
  partsDuplicates?: boolean;
}

function groupsOf(groupOf: readonly number[], indices: readonly number[]): number[][] {
  const groups = new Map<number, number[]>();
  for (const index of indices) getOrAdd(groups, groupOf[index], () => []).push(index);
  return [...groups.values()];
}

const isLarge = ({ length }: number[]): boolean => length >= SMALLEST_GROUP;

/** That share of each group, drawn by the seed. Every group keeps one for training. */
function drawFrom(groups: number[][], { percentage, seed }: SplitPlan): Set<number> {
  const smallest = groups.some(isLarge) ? SMALLEST_GROUP : 2;
  const uniform = uniformStream(seed);
  const heldOut = new Set<number>();
  for (const members of groups) {
    if (members.length < smallest || percentage === 0) continue;
    const count = Math.min(members.length - 1, Math.max(1, Math.round((members.length * percentage) / 100)));
    for (let drawn = 0; drawn < count; drawn++) {
      const at = Math.floor(uniform() * members.length);
      heldOut.add(members[at]);
      members[at] = members[members.length - 1];
      members.pop();
    }
  }
  return heldOut;
}

/** The indices to hold out. Examples with the same key are copies, and go where the first of them goes. */
export function stratifiedSplit(
  groupOf: readonly number[],
  keys: readonly string[],
  plan: SplitPlan,
): Set<number> {
  const all = range(keys.length);
  const distinct = uniqueBy(all, (index) => keys[index]);
  const groups = groupsOf(groupOf, distinct);
  const isMostlyCopies = distinct.length < all.length && !groups.some(isLarge);
  if (plan.partsDuplicates || isMostlyCopies) {
    const heldOut = drawFrom(groupsOf(groupOf, all), plan);
    if (isMostlyCopies && heldOut.size > 0) {
      warn(
        'the data has too few different examples to hold any out, so validation repeats training, and its figures look better than they are.',
      );
    }
    return heldOut;
  }
  const heldOut = new Set([...drawFrom(groups, plan)].map((index) => keys[index]));
  return new Set(all.filter((index) => heldOut.has(keys[index])));
}

/** The split in words. */
export function describeSplit({ percentage, seed }: SplitPlan, byClass: boolean): string {
  return `held out of the training data: ${percentage}%${byClass ? ' of each class' : ''}, seed ${seed}`;
}

/** Texts that differ only in case and spaces have one key. */
export const plainKey = (text: string): string => text.toLowerCase().replace(/\s+/g, ' ').trim();
