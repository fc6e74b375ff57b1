// Accuracy and F1 with less noise, for choosing among candidates.
import { range, sum } from '../common/numbers.js';
import { meanOf } from './estimate.js';
import type { Scorer } from './grader.js';
import { f1Of } from './graders.js';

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

/**
 * The same for F1, where any number of classes may hold. Probabilities go by example, by its variants, of which the
 * first is the example itself, and by class. Labels are 1 for a class that holds.
 */
export function steadyF1Against(
  original: number[][][],
  labels: readonly number[][] | undefined,
): (probabilities: number[][][]) => Scorer {
  const holds = (probability: number): number => Number(probability > 0.5);
  const noOrYes = (probability: number): number[] => [1 - probability, probability];
  const calibrated = labels && calibration(original.flatMap(([own]) => own.map(noOrYes)), labels.flat());
  const chanceOf = (probability: number): number => calibrated?.(noOrYes(probability))[1] ?? holds(probability);
  const chances = original.map((variants) => variants.map((row) => row.map(chanceOf)));
  const countsOf = (row: number[], wanted: number[]): number[] => [
    sum(row.map((probability, at) => holds(probability) * wanted[at])),
    sum(row.map(holds)),
    sum(wanted),
  ];
  const trust = original.length / (original.length + LABELS_FOR_HALF);
  return (probabilities) =>
    f1Of(
      probabilities.map((variants, at) => {
        const expected = variants.map((row, variant) => countsOf(row, chances[at][variant]));
        const counted = labels ? countsOf(variants[0], labels[at]) : expected[0];
        return counted.map((count, kind) => trust * count + ((1 - trust) * sum(expected.map((own) => own[kind]))) / expected.length);
      }),
    );
}
