import { uniformStream } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';

/** A smaller group stays whole for training, unless no group is this large. */
const SMALLEST_GROUP = 5;

/** How much of the training data to validate on, when there is no other. */
export interface SplitPlan {
  percentage: number;
  seed: number;
}

/** The indices to hold out: that share of each group, drawn by the seed. Every group keeps one for training. */
export function stratifiedSplit(groupOf: readonly number[], { percentage, seed }: SplitPlan): Set<number> {
  const groups = new Map<number, number[]>();
  for (const [index, group] of groupOf.entries()) getOrAdd(groups, group, () => []).push(index);
  const smallest = [...groups.values()].some(({ length }) => length >= SMALLEST_GROUP) ? SMALLEST_GROUP : 2;
  const uniform = uniformStream(seed);
  const heldOut = new Set<number>();
  for (const members of groups.values()) {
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

/** The split in words. */
export function describeSplit({ percentage, seed }: SplitPlan, byClass: boolean): string {
  return `held out of the training data: ${percentage}%${byClass ? ' of each class' : ''}, seed ${seed}`;
}
