// Which examples teach, and which judge.
import { range } from '../common/numbers.js';
import { getOrAdd } from '../common/objects.js';
import { digestOf } from '../evaluate/text-examples.js';
import type { Example } from './material.js';

/** With fewer labelled rows, none can be spared, and cross-validation judges. */
export const FEWEST_TO_HOLD_OUT = 1000;
/** For each of the two held-out sets. */
const HELD_OUT = { share: 0.075, least: 100, most: 450 };
const FOLDS = 5;

/** What a teacher learns from, and what it is then tried on. */
export interface Fold {
  training: number[];
  tried: number[];
}

/** Positions of examples. */
export interface Plan {
  /** What the final teacher learns from. */
  training: number[];
  unlabelled: number[];
  /** These choose the teacher. There is one if rows are held out, and none if no class has two rows. */
  folds: Fold[];
  /** Held-out rows that nothing is chosen by. */
  final?: number[];
}

/** Deals each class's rows out in turn, with copies together. A class with fewer than `fewest` different rows is not dealt. */
function dealt(examples: Example[], parts: number, fewest: number, seed: number): number[][] {
  const copies = new Map<string, number[]>();
  for (const [at, { key, classes, isDescription }] of examples.entries()) {
    if (classes && !isDescription) getOrAdd(copies, digestOf(`${seed} ${key}`), () => []).push(at);
  }
  const byClass = new Map<number | undefined, number[][]>();
  for (const [, rows] of [...copies].sort(([a], [b]) => (a < b ? -1 : 1))) {
    getOrAdd(byClass, examples[rows[0]].classes?.[0], () => []).push(rows);
  }
  const inTurn = [...byClass.values()].filter(({ length }) => length >= fewest).flat();
  return range(parts).map((part) => inTurn.filter((_, turn) => turn % parts === part).flat());
}

/** Without the classes' names and descriptions. */
export const rowsAmong = (examples: Example[], positions: readonly number[]): number[] =>
  positions.filter((at) => !examples[at].isDescription);

function labelledBut(examples: Example[], others: number[]): number[] {
  const left = new Set(others);
  return range(examples.length).filter((at) => examples[at].classes && !left.has(at));
}

/** For cross-validation. */
export function foldsOf(examples: Example[], count: number, seed: number): Fold[] {
  const parts = dealt(examples, count, 2, seed).filter(({ length }) => length > 0);
  return parts.map((tried) => ({ training: labelledBut(examples, tried), tried }));
}

/** Holds rows out if there are many, and else cross-validates. */
export function planFor(examples: Example[], seed: number): Plan {
  const labelled = labelledBut(examples, []);
  const unlabelled = range(examples.length).filter((at) => !examples[at].classes);
  const { length: rows } = rowsAmong(examples, labelled);
  const size = Math.min(HELD_OUT.most, Math.max(HELD_OUT.least, HELD_OUT.share * rows));
  const [tried, final = []] = dealt(examples, Math.max(1, Math.round(rows / size)), 4, seed);
  if (rows < FEWEST_TO_HOLD_OUT || final.length < HELD_OUT.least / 2) {
    return { training: labelled, unlabelled, folds: foldsOf(examples, FOLDS, seed) };
  }
  const training = labelledBut(examples, [...tried, ...final]);
  return { training, unlabelled, folds: [{ training, tried }], final };
}
