// Judges an embedder whose texts are compared with each other.
import { quickUniform } from '../../common/numbers.js';
import type { Answers, Example, GraderOf } from '../../evaluation/grader.js';
import { orderGrader } from '../../evaluation/graders.js';
import { untracked } from '../../tensor/scope.js';
import { rowsOf } from '../../tensor/tensor.js';
import { piecesOf, readPairs } from '../examples.js';
import type { TaskEvaluation } from '../task.js';
import { areComparable, embed, type Embedded, matrixOf, similarities, vectorLoss } from './vectors.js';

/**
 * Each text is followed by a part of itself. It is paired with that, and with another text from anywhere between the
 * nearest and far ones. So the pairs run from nearly alike to unrelated, where random ones would all be unrelated.
 */
function pairsAmong(textsAndParts: Embedded[]): number[][] {
  const vectors = textsAndParts.filter((_, at) => at % 2 === 0);
  const neighbours = untracked(() => {
    const matrix = matrixOf(vectors);
    const count = Math.min(vectors.length, Math.max(2, Math.ceil(vectors.length / 2)));
    return rowsOf(similarities(matrix, matrix, vectors[0].similarity).topk(count, { dim: 1 }).indices);
  });
  const uniform = quickUniform(vectors.length);
  return neighbours.flatMap((near, at) => [
    [2 * at, 2 * at + 1],
    [2 * at, 2 * near[Math.floor(near.length ** uniform())]],
  ]);
}

/** The order of pairs' similarities: the data's own pairs if they have scores. */
const gradeVectors: GraderOf<Embedded, number> = (examples, original) => {
  const texts = examples.flatMap(({ inputs }) => inputs);
  const isScored = examples[0].label !== undefined;
  const pairs = isScored ? examples.map((_, at) => [2 * at, 2 * at + 1]) : pairsAmong(original.flat());
  const scoresOf = (sides: Answers<Embedded>[]): number[][] =>
    untracked(() => {
      const [firsts, seconds] = sides.map((answers, side) => {
        const vectors = answers.flat();
        return matrixOf(pairs.map((pair) => vectors[pair[side]])).unsqueeze(1);
      });
      return rowsOf(similarities(firsts, seconds, sides[0][0][0].similarity).flatten(1));
    });
  const grader = orderGrader(
    pairs.map((pair) => pair.map((at) => texts[at])),
    [original, original],
    isScored ? examples.map(({ label }) => label) : [],
    scoresOf,
  );
  return {
    count: grader.count,
    chance: grader.chance,
    sources: grader.sources,
    scorerOf: (answers) => grader.scorerOf([answers, answers]),
    oldIndexScorerOf: (answers) =>
      areComparable(answers[0][0], original[0][0]) ? grader.scorerOf([answers, original]) : undefined,
    changesIn: (answers) => grader.changesIn([answers, answers]),
  };
};

/** From a third of a text's words to nearly all, in their order. */
function partOf(text: string, uniform: () => number): string {
  const pieces = piecesOf(text);
  const length = Math.max(1, Math.floor((pieces.length * (1 + 2 * uniform())) / 3));
  const start = Math.floor(uniform() * (pieces.length - length + 1));
  return pieces.slice(start, start + length).join('');
}

/** Each text of examples without a score is followed by a part of itself. */
function withParts(examples: Example[]): Example[] {
  if (examples[0]?.label !== undefined) return examples;
  const uniform = quickUniform(examples.length);
  return examples.map(({ inputs }) => ({
    inputs: (inputs as string[]).flatMap((text) => [text, partOf(text, uniform)]),
  }));
}

/** By the order of similarities. */
export const SIMILARITY_EVALUATION: TaskEvaluation = {
  read: readPairs,
  predict: embed,
  widen: withParts,
  lessonsFrom: (examples) => withParts(examples).flatMap(({ inputs }) => inputs),
  grade: gradeVectors,
  metrics: ['Spearman', "Spearman with the original's similarities"],
  distillationLoss: vectorLoss,
};
