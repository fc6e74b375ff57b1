// What each class keeps of its recall, which an overall metric can hide.
import { getOrAdd } from '../common/objects.js';
import type { ClassHits } from './grader.js';

/** With fewer cases found by the original, a class cannot be judged. */
const FEWEST_FOUND = 10;

/** One class, under two models. */
export interface ClassFigures {
  name: string;
  /** How many cases the data has of it, and how many of them each model found. */
  examples: number;
  original: number;
  result: number;
  /** `below` has lost more than is allowed, though chance may explain that; for `lost` it does not. */
  state: 'kept' | 'below' | 'lost' | 'too few' | 'absent';
}

/** Chance explains a loss up to `deviations` standard errors beyond what is allowed. */
function stateOf(
  before: boolean[],
  after: boolean[],
  keep: number,
  deviations: number,
): ClassFigures['state'] {
  if (before.length === 0) return 'absent';
  const found = before.filter(Boolean).length;
  const lost = before.filter((hit, at) => hit && !after[at]).length;
  const gained = before.filter((hit, at) => !hit && after[at]).length;
  const excess = lost - gained - (1 - keep) * found;
  // Of a class that keeps just enough: a binomial loss, and as many more cases lost as are gained.
  const variance = found * keep * (1 - keep) + 2 * gained;
  if (excess - 0.5 > deviations * Math.sqrt(variance)) return 'lost';
  if (found < FEWEST_FOUND) return 'too few';
  return excess > 1e-9 ? 'below' : 'kept';
}

/** The share of the original's recall that the result has. */
export const recallKept = ({ original, result }: ClassFigures): number =>
  original === 0 ? 1 : result / original;

const SEVERITY: ClassFigures['state'][] = ['lost', 'below', 'kept', 'too few', 'absent'];

/** Every class, the worst first. Each should keep the share `keep` of its recall. */
export function compareClasses(original: ClassHits, result: ClassHits, keep: number): ClassFigures[] {
  // The unluckiest of K classes is seldom further off than this.
  const deviations = Math.sqrt(2 * Math.log(Math.max(2, original.size)));
  const classes = [...original].map(([name, before]): ClassFigures => {
    const after = result.get(name) ?? [];
    return {
      name,
      examples: before.length,
      original: before.filter(Boolean).length,
      result: after.filter(Boolean).length,
      state: stateOf(before, after, keep, deviations),
    };
  });
  return classes.sort(
    (a, b) => SEVERITY.indexOf(a.state) - SEVERITY.indexOf(b.state) || recallKept(a) - recallKept(b),
  );
}

/** Gathers the cases by class. Each of `names` is there, with or without a case. */
export function hitsByClass(names: readonly string[], cases: [name: string, isHit: boolean][]): ClassHits {
  const hits: ClassHits = new Map(names.map((name) => [name, []]));
  for (const [name, isHit] of cases) getOrAdd(hits, name, () => []).push(isHit);
  return hits;
}
