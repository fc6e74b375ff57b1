// The metrics of GLUE, CoNLL and SQuAD, on plain arrays. All are shares from 0 to 1, or correlations.
import { sum } from '../common/numbers.js';
import { entitiesIn } from '../runtime/tasks/entities.js';

const mean = (values: readonly number[]): number => sum(values) / Math.max(1, values.length);
const ratio = (part: number, whole: number): number => (whole === 0 ? 0 : part / whole);

function scores(
  right: number,
  predicted: number,
  expected: number,
): { precision: number; recall: number; f1: number } {
  return {
    precision: ratio(right, predicted),
    recall: ratio(right, expected),
    f1: ratio(2 * right, predicted + expected),
  };
}

/** The share of predictions that are right. */
export function accuracy<Label>(predicted: readonly Label[], expected: readonly Label[]): number {
  return mean(predicted.map((label, index) => Number(label === expected[index])));
}

/** Of the class 1. */
export function f1(predicted: readonly number[], expected: readonly number[]): number {
  const ones = (labels: readonly number[]): number => labels.filter((label) => label === 1).length;
  return scores(
    predicted.filter((label, index) => label === 1 && expected[index] === 1).length,
    ones(predicted),
    ones(expected),
  ).f1;
}

/** The linear correlation, from -1 to 1; 0 if either side is constant. */
export function pearson(a: readonly number[], b: readonly number[]): number {
  const centred = (values: readonly number[]): number[] => {
    const centre = mean(values);
    return values.map((value) => value - centre);
  };
  const x = centred(a);
  const y = centred(b);
  const dot = (u: number[], v: number[]): number => sum(u.map((value, index) => value * v[index]));
  return ratio(dot(x, y), Math.sqrt(dot(x, x) * dot(y, y)));
}

/** For two classes, Matthews's coefficient is Pearson's. */
export const matthews: (predicted: readonly number[], expected: readonly number[]) => number = pearson;

/** Where in a sorted list the values begin that are not `isBefore`. */
function boundaryIn(sorted: Float64Array, isBefore: (value: number) => boolean): number {
  let low = 0;
  let high = sorted.length;
  while (low < high) {
    const middle = (low + high) >> 1;
    if (isBefore(sorted[middle])) low = middle + 1;
    else high = middle;
  }
  return low;
}

/** Equal values share the mean of their ranks. */
function ranks(values: readonly number[]): number[] {
  const sorted = new Float64Array(values).sort();
  return values.map((value) => {
    const first = boundaryIn(sorted, (other) => other < value);
    const end = sorted[first + 1] === value ? boundaryIn(sorted, (other) => other <= value) : first + 1;
    return (first + end - 1) / 2;
  });
}

/** Pearson's correlation of the ranks. */
export function spearman(a: readonly number[], b: readonly number[]): number {
  return pearson(ranks(a), ranks(b));
}

/** What one query found: each result's worth, best first; and the worth of all that it could have found. */
export interface Found {
  gains: readonly number[];
  allGains: readonly number[];
}

/** How many results nDCG and recall look at. */
export const DEPTH = 10;

/** The discounted gain of a query's first ten results, over the best that it could be. */
export function ndcg({ gains, allGains }: Found): number {
  const discounted = (own: readonly number[]): number =>
    sum(own.slice(0, DEPTH).map((gain, rank) => gain / Math.log2(rank + 2)));
  return ratio(discounted(gains), discounted(allGains.toSorted((a, b) => b - a)));
}

/** The means over queries of nDCG in the first ten results, and of the share of fitting documents in the first one and ten. */
export function retrievalScores(searches: readonly Found[]): Record<string, number> {
  const fitting = (gains: readonly number[]): number => gains.filter((gain) => gain > 0).length;
  const recallAt = (count: number): number =>
    mean(searches.map(({ gains, allGains }) => ratio(fitting(gains.slice(0, count)), fitting(allGains))));
  return { ndcg_at_10: mean(searches.map(ndcg)), recall_at_1: recallAt(1), recall_at_10: recallAt(10) };
}

/** An entity counts when its type and both its ends are right. */
export function entityScores(
  predicted: readonly (readonly string[])[],
  expected: readonly (readonly string[])[],
): { precision: number; recall: number; f1: number } {
  const [found, wanted] = [predicted, expected].map(
    (sentences) =>
      new Set(
        sentences.flatMap((tags, index) =>
          entitiesIn(tags).map(({ type, first, last }) => `${index} ${first} ${last} ${type}`),
        ),
      ),
  );
  return scores([...found].filter((entity) => wanted.has(entity)).length, found.size, wanted.size);
}

/** SQuAD ignores case, ASCII punctuation and articles. */
function wordsOf(answer: string): string[] {
  const bare = answer.toLowerCase().replace(/[!-/:-@[-`{-~]/g, '');
  return bare
    .replace(/(?<![\p{L}\p{N}])(a|an|the)(?![\p{L}\p{N}])/gu, ' ')
    .split(/\s+/)
    .filter(Boolean);
}

function overlap(predicted: string[], expected: string[]): number {
  if (predicted.length === 0 || expected.length === 0) return Number(predicted.length === expected.length);
  const left = [...expected];
  for (const word of predicted) if (left.includes(word)) left.splice(left.indexOf(word), 1);
  return scores(expected.length - left.length, predicted.length, expected.length).f1;
}

/** Each prediction against the best of its question's answers; none means the empty answer. */
export function squadScores(
  predicted: readonly string[],
  answers: readonly (readonly string[])[],
): { exact_match: number; f1: number } {
  const best = (score: (a: string[], b: string[]) => number): number =>
    mean(
      predicted.map((text, index) =>
        Math.max(
          ...(answers[index].length > 0 ? answers[index] : ['']).map((answer) =>
            score(wordsOf(text), wordsOf(answer)),
          ),
        ),
      ),
    );
  return { exact_match: best((a, b) => Number(a.join(' ') === b.join(' '))), f1: best(overlap) };
}
