// Accuracy and F1 with less noise, for choosing among candidates.
import { range, sum } from '../common/numbers.js';
import { meanOf } from './estimate.js';
import type { Scorer } from './grader.js';
import { f1Of } from './graders.js';

/** With this many labels, they count as much as the original's probabilities. */
const LABELS_FOR_HALF = 1000;

/** Of a second opinion's logits, against 1 for the original's. It never counts for more. */
const SECOND_WEIGHTS = [0, 0.15, 0.3, 0.5, 0.75, 1];
const TEMPERATURES = range(21).map((step) => 2 ** (step / 4 - 1));

/** What the original gives each class, and what a model that learnt apart from it gives, if there is one. */
export interface Opinions {
  original: number[];
  second?: number[];
}

const logOf = (probability: number): number => Math.log(Math.max(probability, 1e-30));

function logitsOf({ original, second }: Opinions, weight: number): number[] {
  return original.map((probability, at) => logOf(probability) + (second ? weight * logOf(second[at]) : 0));
}

function softened(logits: number[], temperature: number): number[] {
  const most = Math.max(...logits);
  const powers = logits.map((logit) => Math.exp((logit - most) / temperature));
  const total = sum(powers);
  return powers.map((power) => power / total);
}

/** Gives each class's chance, by the temperature (Guo et al., 2017) and the second opinion's weight that best fit these labels. */
export function calibration(
  rows: readonly Opinions[],
  labels: readonly number[],
): (row: Opinions) => number[] {
  const tried = (rows[0].second ? SECOND_WEIGHTS : [0]).flatMap((weight) => {
    const logits = rows.map((row) => logitsOf(row, weight));
    const fitAt = (temperature: number): number =>
      sum(logits.map((own, index) => logOf(softened(own, temperature)[labels[index]])));
    return TEMPERATURES.map((temperature) => ({ weight, temperature, fit: fitAt(temperature) }));
  });
  const { weight, temperature } = tried.reduce((best, other) => (other.fit > best.fit ? other : best));
  return (row) => softened(logitsOf(row, weight), temperature);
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
 * The same for F1, where any number of classes may hold. `found` and `chances` go by example, by its variants, of which
 * the first is the example itself, and by class. In `found` and `labels`, 1 is a class that holds.
 */
export function steadyF1(found: number[][][], labels: readonly number[][], chances: number[][][]): Scorer {
  const trust = labels.length / (labels.length + LABELS_FOR_HALF);
  const countsOf = (row: number[], wanted: number[]): number[] => [
    sum(row.map((holds, at) => holds * wanted[at])),
    sum(row),
    sum(wanted),
  ];
  return f1Of(
    found.map((variants, at) => {
      const expected = variants.map((row, variant) => countsOf(row, chances[at][variant]));
      const meanAt = (kind: number): number => sum(expected.map((counts) => counts[kind])) / expected.length;
      return countsOf(variants[0], labels[at]).map(
        (count, kind) => trust * count + (1 - trust) * meanAt(kind),
      );
    }),
  );
}
