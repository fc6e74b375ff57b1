// Graders that several tasks share. Each scores against labels, or else against the original's answers.
import { range, sum } from '../common/numbers.js';
import {
  type Answers,
  type ChangedAnswer,
  type Example,
  type Grader,
  type Scorer,
  textOf,
} from './grader.js';
import { spearman } from './metrics.js';

/** A score that moves by more than this share of the scores' range counts as a changed answer. */
const NOTABLE_SHIFT = 0.1;

/** The examples whose answers, as people read them, differ. */
export function changedAnswers(
  examples: Example[],
  before: string[],
  after: string[],
  expected: (string | undefined)[],
): ChangedAnswer[] {
  return examples.flatMap(({ inputs }, at) =>
    before[at] === after[at]
      ? []
      : { input: textOf(inputs), original: before[at], result: after[at], expected: expected[at] },
  );
}

/** F1 from each item's `[hits, found, wanted]`. Finding nothing where nothing is wanted is perfect. */
function f1Of(counts: number[][]): Scorer {
  return (items) => {
    const [hits, found, wanted] = range(3).map((kind) => sum(items.map((item) => counts[item][kind])));
    return found + wanted === 0 ? 1 : (2 * hits) / (found + wanted);
  };
}

/** For answers that are sets of names. */
export function setGrader<Answer>(
  examples: Example[],
  original: Answers<Answer>,
  labels: (string[] | undefined)[],
  setOf: (answer: Answer, at: number) => string[],
  describe: (set: string[], at: number) => string = (set) => set.join(', '),
): Grader<Answers<Answer>> {
  const setsOf = (answers: Answers<Answer>): string[][] => answers.map(([answer], at) => setOf(answer, at));
  const before = setsOf(original);
  const wanted = labels.map((label, at) => label ?? before[at]);
  const described = (set: string[], at: number): string => describe(set, at) || '(none)';
  return {
    count: examples.length,
    scorerOf: (answers) =>
      f1Of(
        setsOf(answers).map((found, at) => [
          found.filter((name) => wanted[at].includes(name)).length,
          found.length,
          wanted[at].length,
        ]),
      ),
    changesIn: (answers) =>
      changedAnswers(
        examples,
        before.map(described),
        setsOf(answers).map(described),
        labels.map((label, at) => label && described(label, at)),
      ),
  };
}

/** For answers that come down to some numbers for each item, whose order counts. */
export function orderGrader<Given>(
  inputs: unknown[],
  original: Given,
  labels: (number | undefined)[],
  scoresOf: (answers: Given) => number[][],
): Grader<Given> {
  const before = scoresOf(original);
  const wanted = before.map((scores, at) => (labels[at] === undefined ? scores : [labels[at]]));
  const all = before.flat().sort((a, b) => a - b);
  const notable = NOTABLE_SHIFT * (all[all.length - 1] - all[0]);
  const shown = (scores: number[]): string => scores.map((score) => score.toFixed(3)).join(', ');
  return {
    count: before.length,
    scorerOf(answers) {
      const scores = scoresOf(answers);
      return (items) =>
        spearman(
          items.flatMap((item) => scores[item]),
          items.flatMap((item) => wanted[item]),
        );
    },
    changesIn: (answers) =>
      scoresOf(answers).flatMap((scores, at) =>
        scores.some((score, index) => Math.abs(score - before[at][index]) > notable)
          ? {
              input: textOf(inputs[at]),
              original: shown(before[at]),
              result: shown(scores),
              expected: labels[at]?.toString(),
            }
          : [],
      ),
  };
}
