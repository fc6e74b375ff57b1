// How much of the original's metric a model keeps, from the same examples for both.
import { quickUniform, range, sum } from '../common/numbers.js';
import type { Scorer } from './grader.js';

const RESAMPLES = 200;
/** With this many labels, they count as much as the original's probabilities. */
const LABELS_FOR_HALF = 1000;
/** Of a normal distribution, for 95%. */
const INTERVAL_DEVIATIONS = 1.96;

/** A share of the original's metric, with its 95% interval. */
export interface Kept {
  share: number;
  low: number;
  high: number;
  /** The standard error. */
  error: number;
}

/** A paired bootstrap: each draw of the items scores both models, so that what they share cancels. */
export function estimateKept(count: number, candidate: Scorer, original: Scorer): Kept {
  const shareOn = (items: number[]): number => candidate(items) / original(items);
  const uniform = quickUniform(count);
  const draws = range(RESAMPLES)
    .map(() => shareOn(range(count).map(() => Math.floor(uniform() * count))))
    .filter(Number.isFinite);
  const measured = shareOn(range(count));
  const share = Number.isFinite(measured) ? measured : 0;
  const error = Math.sqrt(sum(draws.map((draw) => (draw - share) ** 2)) / Math.max(1, draws.length));
  return {
    share,
    low: share - INTERVAL_DEVIATIONS * error,
    high: share + INTERVAL_DEVIATIONS * error,
    error,
  };
}

/** The mean of each item's mark. */
export function meanOf(marks: readonly number[]): Scorer {
  return (items) => sum(items.map((item) => marks[item])) / items.length;
}

/** Softens a row of probabilities by the temperature that best fits these rows to their labels (Guo et al., 2017). */
export function calibration(
  rows: readonly number[][],
  labels: readonly number[],
): (row: number[]) => number[] {
  const softened = (row: number[], temperature: number): number[] => {
    const powers = row.map((probability) => Math.max(probability, 1e-30) ** (1 / temperature));
    const total = sum(powers);
    return powers.map((power) => power / total);
  };
  const tried = range(17).map((step) => {
    const temperature = 2 ** (step / 4 - 1);
    return {
      temperature,
      fit: sum(rows.map((row, index) => Math.log(softened(row, temperature)[labels[index]]))),
    };
  });
  const { temperature } = tried.reduce((best, other) => (other.fit > best.fit ? other : best));
  return (row) => softened(row, temperature);
}

/**
 * Accuracy with less noise. Whether one changed answer hits its label is mostly luck, so part of each mark is instead
 * the chance that the answer is right, by the original's calibrated probabilities. The more labels, the more they count.
 */
export function steadyAccuracy(
  answers: readonly number[],
  labels: readonly number[],
  chances: readonly number[],
): Scorer {
  const trust = labels.length / (labels.length + LABELS_FOR_HALF);
  return meanOf(
    answers.map((answer, index) => trust * Number(answer === labels[index]) + (1 - trust) * chances[index]),
  );
}
