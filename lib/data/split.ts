import { range, uniformStream } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';

/** A smaller group stays whole for training, unless no group is this large. */
const SMALLEST_GROUP = 5;

/** How much of the training data to validate on, when there is no other. */
export interface SplitPlan {
  percentage: number;
  seed: number;
  /** A run that an earlier release began goes on with its split, in which copies may be on both sides. */
  partsDuplicates?: boolean;
}

/**
 * The indices to hold out: that share of each group, drawn by the seed. Every group keeps one for training.
 * Examples with the same key are copies, and go where the first of them goes.
 */
export function stratifiedSplit(
  groupOf: readonly number[],
  keys: readonly string[],
  { percentage, seed, partsDuplicates }: SplitPlan,
): Set<number> {
  const firsts = new Map<string, number>();
  const firstOf = keys.map((key, index) => (partsDuplicates ? index : getOrAdd(firsts, key, () => index)));
  const groups = new Map<number, number[]>();
  for (const [index, group] of groupOf.entries()) {
    if (firstOf[index] === index) getOrAdd(groups, group, () => []).push(index);
  }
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
  return new Set(range(keys.length).filter((index) => heldOut.has(firstOf[index])));
}

/** The split in words. */
export function describeSplit({ percentage, seed }: SplitPlan, byClass: boolean): string {
  return `held out of the training data: ${percentage}%${byClass ? ' of each class' : ''}, seed ${seed}`;
}

/** Texts that differ only in case and spaces have one key. */
export const plainKey = (text: string): string => text.toLowerCase().replace(/\s+/g, ' ').trim();
