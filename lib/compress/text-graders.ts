// Each text task's metric on held-out examples: against their labels, or else against the original's answers.
import { argmax, range, sum } from '../common/numbers.js';
import { labelsOf } from '../nn/class-names.js';
import type { Config } from '../nn/heritage.js';
import { entitiesIn, spearman, squadScores } from '../tasks/metrics.js';
import type { Classification } from '../tasks/text-classification.js';
import type { Ranked, RankingInput } from '../tasks/text-ranking.js';
import { plainTag, type Tagging } from '../tasks/token-classification.js';
import { tensor } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import { rowsOf } from '../tensor/tensor.js';
import { calibration, meanOf, quickUniform, steadyAccuracy } from './estimate.js';
import type { ChangedAnswer, Grader, Scorer } from './workload.js';

/** A row of data: what the task's `predict` takes for it, and what that should give, if the row says. */
export interface Example<Label = unknown> {
  inputs: unknown[];
  label?: Label;
}

/** `[example][input]`. */
export type Answers<Answer = unknown> = Answer[][];

/** Makes the grader of some examples. */
export type GraderOf<Answer = never, Label = never> = (
  examples: Example<Label>[],
  original: Answers<Answer>,
  config: Config,
) => Grader<Answers<Answer>>;

/** A score that moves by more than this share of the scores' range counts as a changed answer. */
const NOTABLE_SHIFT = 0.1;

/** An input as one line for people. */
export function textOf(input: unknown): string {
  if (typeof input !== 'object' || input === null) return String(input);
  const parts = Array.isArray(input) ? (input as unknown[]) : Object.values(input);
  const filled = parts.filter((part) => part !== undefined);
  return 'tokens' in input ? filled.flat().join(' ') : filled.map(textOf).join(' | ');
}

function changes(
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
function setGrader<Answer>(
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
      changes(
        examples,
        before.map(described),
        setsOf(answers).map(described),
        labels.map((label, at) => label && described(label, at)),
      ),
  };
}

/** For answers that come down to some numbers for each item, whose order counts. */
function orderGrader<Given>(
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

/** One class for each example. Its first input is its own, and any others are variants of that. */
export const gradeClasses: GraderOf<Classification, number[]> = (examples, original, config) => {
  const names = labelsOf(config);
  const probabilitiesOf = ({ scores }: Classification): number[] => names.map((name) => scores[name]);
  const classOf = (answer: Classification): number => argmax(probabilitiesOf(answer));
  const classesIn = (answers: Answers<Classification>): number[] => answers.map(([own]) => classOf(own));
  const before = classesIn(original);
  const hasLabels = examples[0].label !== undefined;
  const labels = examples.map(({ label }, at) => label?.[0] ?? before[at]);
  const calibrated = calibration(
    original.map(([own]) => probabilitiesOf(own)),
    labels,
  );
  const chanceOf = (answer: Classification, originals: Classification): number =>
    hasLabels
      ? calibrated(probabilitiesOf(originals))[classOf(answer)]
      : Number(classOf(answer) === classOf(originals));
  const chancesIn = (answers: Answers<Classification>): number[] =>
    answers.map(
      (own, at) => sum(own.map((answer, variant) => chanceOf(answer, original[at][variant]))) / own.length,
    );
  const named = (classes: number[]): string[] => classes.map((index) => names[index]);
  return {
    count: examples.length,
    scorerOf: (answers) => meanOf(classesIn(answers).map((answer, at) => Number(answer === labels[at]))),
    steadyScorerOf: (answers) => steadyAccuracy(classesIn(answers), labels, chancesIn(answers)),
    changesIn: (answers) =>
      changes(examples, named(before), named(classesIn(answers)), hasLabels ? named(labels) : []),
  };
};

/** Any number of classes for each example. */
export const gradeLabelSets: GraderOf<Classification, number[]> = (examples, original, config) => {
  const names = labelsOf(config);
  const labels = examples.map(({ label }) => label && names.filter((_, index) => label[index]));
  return setGrader(examples, original, labels, ({ scores }) => names.filter((name) => scores[name] > 0.5));
};

/** A number for each example. */
export const gradeScores: GraderOf<Classification, number[]> = (examples, original) =>
  orderGrader(
    examples.map(({ inputs }) => inputs),
    original,
    examples.map(({ label }) => label?.[0]),
    (answers) => answers.map(([{ score }]) => [score]),
  );

/** Labels are a tag for each word that fits in the model. */
export const gradeEntities: GraderOf<Tagging, string[]> = (examples, original) => {
  const spansOf = (tags: string[], at: number): string[] =>
    entitiesIn(tags.slice(0, examples[at].label?.length).map(plainTag)).map(
      ({ type, first, last }) => `${first} ${last + 1} ${type}`,
    );
  const labels = examples.map(({ label }, at) => label && spansOf(label, at));
  const setOf = ({ tags, entities }: Tagging, at: number): string[] =>
    labels[at] ? spansOf(tags, at) : entities.map(({ start, end, label }) => `${start} ${end} ${label}`);
  // A span counts words where there are labels, and otherwise characters.
  const describeSpan = (span: string, at: number): string => {
    const [start, end, ...type] = span.split(' ');
    const text = textOf(examples[at].inputs[0]);
    const part = labels[at]
      ? text.split(/\s+/).slice(Number(start), Number(end)).join(' ')
      : text.slice(Number(start), Number(end));
    return `${type.join(' ')}: ${part}`;
  };
  return setGrader(examples, original, labels, setOf, (spans, at) =>
    spans.map((span) => describeSpan(span, at)).join(', '),
  );
};

/** Labels are the answers that count as right. */
export const gradeAnswers: GraderOf<{ answer: string }, string[]> = (examples, original) => {
  const textsIn = (answers: Answers<{ answer: string }>): string[] => answers.map(([{ answer }]) => answer);
  const before = textsIn(original);
  const expected = examples.map(({ label }) => label?.join(', '));
  return {
    count: examples.length,
    scorerOf: (answers) =>
      meanOf(
        textsIn(answers).map((text, at) => squadScores([text], [examples[at].label ?? [before[at]]]).f1),
      ),
    changesIn: (answers) => changes(examples, before, textsIn(answers), expected),
  };
};

/** The order of all queries' documents. */
export const gradeRanking: GraderOf<Ranked[], number> = (examples, original) =>
  orderGrader(
    examples.map(({ inputs }) => inputs[0] as RankingInput),
    original,
    examples.map(({ label }) => label),
    (answers) =>
      answers.map(([ranked]) => ranked.toSorted((a, b) => a.index - b.index).map(({ score }) => score)),
  );

function cosine(a: Float32Array, b: Float32Array): number {
  const dot = (u: Float32Array, v: Float32Array): number =>
    u.reduce((total, value, index) => total + value * v[index], 0);
  return dot(a, b) / (Math.sqrt(dot(a, a) * dot(b, b)) || 1);
}

/**
 * Each text is followed by a part of itself. It is paired with that, and with another text from anywhere between the
 * nearest and far ones. So the pairs run from nearly alike to unrelated, where random ones would all be unrelated.
 */
function pairsAmong(textsAndParts: Float32Array[]): number[][] {
  const vectors = textsAndParts.filter((_, at) => at % 2 === 0);
  const neighbours = untracked(() => {
    const matrix = tensor(Float32Array.from(vectors.flatMap((vector) => [...vector])), {
      shape: [vectors.length, vectors[0].length],
    });
    const units = matrix.div(matrix.square().sum(1, { keepdim: true }).sqrt().clamp(1e-12));
    return rowsOf(
      units.matmul(units.t()).topk(Math.max(2, Math.ceil(vectors.length / 2)), { dim: 1 }).indices,
    );
  });
  const uniform = quickUniform(vectors.length);
  return neighbours.flatMap((near, at) => [
    [2 * at, 2 * at + 1],
    [2 * at, 2 * near[Math.floor(near.length ** uniform())]],
  ]);
}

/** The order of pairs' similarities: the data's own pairs if they have scores. */
export const gradeVectors: GraderOf<Float32Array, number> = (examples, original) => {
  const texts = examples.flatMap(({ inputs }) => inputs);
  const isScored = examples[0].label !== undefined;
  const pairs = isScored ? examples.map((_, at) => [2 * at, 2 * at + 1]) : pairsAmong(original.flat());
  return orderGrader(
    pairs.map((pair) => pair.map((at) => texts[at])),
    original,
    isScored ? examples.map(({ label }) => label) : [],
    (answers) => {
      const vectors = answers.flat();
      return pairs.map(([first, second]) => [cosine(vectors[first], vectors[second])]);
    },
  );
};
