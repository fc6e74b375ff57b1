// Accuracy with less noise, for choosing among candidates.
import { range, sum } from '../common/numbers.js';
import { meanOf } from './estimate.js';
import type { Scorer } from './grader.js';

/** With this many labels, they count as much as the original's probabilities. */
const LABELS_FOR_HALF = 1000;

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
