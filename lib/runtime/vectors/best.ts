import type { Ranked } from '../tasks/text-ranking.js';

/** The `count` highest scores with their places, best first. Of equal ones the earlier wins. */
export function bestOf(scores: ArrayLike<number>, count: number): Ranked[] {
  const byScore = (a: Ranked, b: Ranked): number => b.score - a.score || a.index - b.index;
  let best: Ranked[] = [];
  let least = -Infinity;
  for (let index = 0; index < scores.length; index++) {
    if (!(scores[index] > least)) continue;
    best.push({ index, score: scores[index] });
    // Sorting only when the list has doubled keeps a large count cheap too.
    if (best.length < 2 * count) continue;
    best = best.sort(byScore).slice(0, count);
    least = best[count - 1].score;
  }
  return best.sort(byScore).slice(0, count);
}
