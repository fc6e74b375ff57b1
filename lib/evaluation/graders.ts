// Graders that several tasks share. Each scores against labels, or else against the original's answers.
import { range, sum } from '../common/numbers.js';
import { hitsByClass } from './classes.js';
import { meanOf } from './estimate.js';
import {
  type Answers,
  type ChangedAnswer,
  type Example,
  type Grader,
  itemCountOf,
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
  return examples.flatMap(({ inputs, isExtra }, at) =>
    isExtra || before[at] === after[at]
      ? []
      : { input: textOf(inputs[0]), original: before[at], result: after[at], expected: expected[at] },
  );
}

/** F1 from each item's `[hits, found, wanted]`. Finding nothing where nothing is wanted is perfect. */
export function f1Of(counts: number[][]): Scorer {
  return (items) => {
    const [hits, found, wanted] = range(3).map((kind) => sum(items.map((item) => counts[item][kind])));
    return found + wanted === 0 ? 1 : (2 * hits) / (found + wanted);
  };
}

/** The accuracy if the answers had nothing to do with the labels. Labels of one class cannot tell that. */
function chanceOfAgreeing(answers: readonly number[], labels: readonly number[]): number | undefined {
  if (new Set(labels).size < 2) return undefined;
  const answered = new Map<number, number>();
  for (const answer of answers) answered.set(answer, (answered.get(answer) ?? 0) + 1);
  return sum(labels.map((label) => answered.get(label) ?? 0)) / labels.length ** 2;
}

/** For examples of one class each. `labels` are the data's, or else nothing, and the original's answers take their place. */
export function classGrader<Given>(
  examples: Example[],
  original: Given,
  labels: number[] | undefined,
  names: readonly string[],
  classesIn: (answers: Given) => number[],
): Grader<Given> {
  const count = itemCountOf(examples);
  const before = classesIn(original);
  const wanted = labels ?? before;
  const named = (classes: number[]): string[] => classes.slice(0, count).map((index) => names[index]);
  return {
    count,
    chance: labels && chanceOfAgreeing(before.slice(0, count), labels.slice(0, count)),
    scorerOf: (answers) => meanOf(classesIn(answers).map((answer, at) => Number(answer === wanted[at]))),
    hitsOf: (answers) =>
      hitsByClass(
        names,
        classesIn(answers).map((answer, at) => [names[wanted[at]], answer === wanted[at]]),
      ),
    changesIn: (answers) =>
      changedAnswers(examples, named(before), named(classesIn(answers)), labels ? named(labels) : []),
  };
}

/** How answers that are sets are read: of labels, or of entities. */
export interface SetReading<Answer> {
  classes: readonly string[];
  setOf: (answer: Answer, at: number) => string[];
  classOf: (member: string) => string;
  describe: (set: string[], at: number) => string;
}

/** For answers that are sets of names. */
export function setGrader<Answer>(
  examples: Example[],
  original: Answers<Answer>,
  labels: (string[] | undefined)[],
  { classes, setOf, classOf, describe }: SetReading<Answer>,
): Grader<Answers<Answer>> {
  const setsOf = (answers: Answers<Answer>): string[][] => answers.map(([answer], at) => setOf(answer, at));
  const before = setsOf(original);
  const wanted = labels.map((label, at) => label ?? before[at]);
  const described = (set: string[], at: number): string => describe(set, at) || '(none)';
  return {
    count: itemCountOf(examples),
    hitsOf: (answers) =>
      hitsByClass(
        classes,
        setsOf(answers).flatMap((found, at) =>
          wanted[at].map((member): [string, boolean] => [classOf(member), found.includes(member)]),
        ),
      ),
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

/** Each text that an input is made of. */
function textsIn(input: unknown): unknown[] {
  if (typeof input !== 'object' || input === null) return input === undefined ? [] : [input];
  return Object.values(input).flatMap(textsIn);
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
    chance: labels[0] === undefined ? undefined : 0,
    sources: inputs.map(textsIn),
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
