// Which examples choose and which judge. It is decided once, and search.json keeps it.
import { InputError } from '../../common/errors.js';
import { range } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import type { Use } from '../../tasks/task.js';
import { spareSize } from './set-sizes.js';

/** A class is rare with less than this share of an even class's examples. Each set then gets up to so many of it. */
const RARE = { share: 0.5, examples: 100 };
/** Of a rare class in the training data, the two sets together take no more. */
const MOST_HELD_OUT = 0.4;
/** Extra examples make a set at most this much larger. */
const MOST_EXTRA = 0.5;
/** search.json 1 did not keep its split. Its two sets were the first examples, and had at least so many where the data allowed. */
const SIZE_IN_VERSION_1 = 300;

/** One evaluation set, by positions among the shuffled examples. */
export interface Members {
  /** They stand for the data, and count in the metric. */
  counted: number[];
  /** More cases of rare classes, which count for those classes alone. */
  extra: number[];
}

/** All that must stay as it is when a search goes on. */
export interface Split {
  choosing: Members;
  final: Members;
  /** For a text model: how many variants each example that chooses has, and how many documents its queries search. */
  variants?: number;
  documents?: number;
  use?: Use;
  /** A column that looked like labels was found to be none. */
  dropsLabels?: boolean;
  /** Set for a search that began in version 1: true if its final examples may have chosen then. */
  isTainted?: boolean;
}

/** What an earlier run of the search left. */
export type EarlierSplit = Split | 'version 1' | undefined;

/** The first examples choose, and the next ones judge. */
export function splitInOrder(choosing: number, final: number): Split {
  return {
    choosing: { counted: range(choosing), extra: [] },
    final: { counted: range(final).map((at) => choosing + at), extra: [] },
  };
}

/** The examples that no run of a search in search.json 1 can have trained on. */
export function splitOfVersion1(available: number, isHeldOut: boolean): Split {
  const largest = spareSize(available, isHeldOut);
  const size = Math.min(SIZE_IN_VERSION_1, largest);
  return { ...splitInOrder(size, size), isTainted: largest > size };
}

/** Every position in either set. */
export const positionsIn = ({ choosing, final }: Split): number[] =>
  [choosing, final].flatMap(({ counted, extra }) => [...counted, ...extra]);

/** An example with several classes goes with its rarest. */
function membersByClass(classesOf: readonly string[][]): number[][] {
  const counts = new Map<string, number>();
  for (const name of classesOf.flat()) counts.set(name, (counts.get(name) ?? 0) + 1);
  const members = new Map<string | undefined, number[]>();
  for (const [at, own] of classesOf.entries()) {
    const rarest = own.toSorted((a, b) => present(counts.get(a)) - present(counts.get(b))).at(0);
    getOrAdd(members, rarest, () => []).push(at);
  }
  return [...members.values()];
}

/** The first `count` of an order in which every beginning has each class in its share. */
function evenlyFrom(
  classes: number[][],
  count: number,
  placeOf: (rank: number, size: number) => number,
): Set<number> {
  const placed = classes.flatMap((members) =>
    members.map((at, rank) => ({ at, place: placeOf(rank, members.length) })),
  );
  const first = placed.sort((a, b) => a.place - b.place || a.at - b.at).slice(0, count);
  return new Set(first.map(({ at }) => at));
}

/** Two sets of `size` with each class in its share, and more of the rare ones. `classesOf` has each example's classes. */
export function stratifiedSets(classesOf: readonly string[][], size: number, isHeldOut: boolean): Split {
  const classes = membersByClass(classesOf);
  const counted = evenlyFrom(classes, 2 * size, (rank, length) => (rank + 0.5) / length);
  const spare = classes
    .filter(({ length }) => length < (RARE.share * classesOf.length) / classes.length)
    .map((members) =>
      members.slice(0, Math.min(2 * RARE.examples, (isHeldOut ? MOST_HELD_OUT : 1) * members.length)),
    )
    .map((members) => members.filter((at) => !counted.has(at)));
  const extra = evenlyFrom(spare, 2 * MOST_EXTRA * size, (rank) => rank);
  // Dealt out class by class, and then put back in their shuffled order.
  const dealt = (taken: Set<number>, side: number): number[] =>
    classes
      .flat()
      .filter((at) => taken.has(at))
      .filter((_, turn) => turn % 2 === side)
      .sort((a, b) => a - b);
  const [choosing, final] = [0, 1].map((side) => ({
    counted: dealt(counted, side),
    extra: dealt(extra, side),
  }));
  return { choosing, final };
}

/** Refuses to go on with a search for something else. */
export function anotherJob(outputDir: string): InputError {
  return new InputError(
    `${outputDir} holds the result for another model, other data or another seed. Choose another --output-dir, or pass --overwrite-output-dir.`,
  );
}

/** An earlier run's split may be of other data. */
export function checkFits(split: Split, available: number, outputDir: string): void {
  if (positionsIn(split).some((at) => at >= available)) throw anotherJob(outputDir);
}
