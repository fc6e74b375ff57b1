import { listSome } from './errors.js';
import { range } from './numbers.js';

/** The fewest insertions, deletions and changes that make one text of another (Levenshtein, 1965). */
export function editDistance(from: string, to: string): number {
  let above = range(to.length + 1);
  for (let row = 1; row <= from.length; row++) {
    const costs = [row];
    for (let column = 1; column <= to.length; column++) {
      const change = Number(from[row - 1] !== to[column - 1]);
      costs.push(Math.min(above[column] + 1, costs[column - 1] + 1, above[column - 1] + change));
    }
    above = costs;
  }
  return above[to.length];
}

/** A sentence that offers the nearest valid spelling, or the valid ones when none is near. */
export function suggest(wrong: string, valid: Iterable<string>): string {
  const candidates = [...valid];
  if (candidates.length === 0) return '';
  const distances = candidates.map((name) =>
    editDistance(wrong.slice(0, 200).toLowerCase(), name.toLowerCase()),
  );
  const least = distances.reduce((a, b) => Math.min(a, b));
  const nearest = candidates[distances.indexOf(least)];
  // Every modifier's name ends alike, which says nothing of nearness.
  if (least <= Math.max(2, wrong.replace(/Modifier$/, '').length / 2)) return ` Did you mean '${nearest}'?`;
  return ` Valid names: ${listSome(candidates, 12)}.`;
}
