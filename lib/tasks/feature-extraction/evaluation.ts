import { relativeError } from '../../algorithms/distillation/loss.js';
import { quickUniform } from '../../common/numbers.js';
import type { GraderOf } from '../../evaluation/grader.js';
import { orderGrader } from '../../evaluation/graders.js';
import { tensor } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import { rowsOf } from '../../tensor/tensor.js';
import { piecesOf, readPairs } from '../examples.js';
import type { TaskEvaluation } from '../task.js';
import { unitLength } from './training.js';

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
const gradeVectors: GraderOf<Float32Array, number> = (examples, original) => {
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

/** From a third of a text's words to nearly all, in their order. */
function partOf(text: string, uniform: () => number): string {
  const pieces = piecesOf(text);
  const length = Math.max(1, Math.floor((pieces.length * (1 + 2 * uniform())) / 3));
  const start = Math.floor(uniform() * (pieces.length - length + 1));
  return pieces.slice(start, start + length).join('');
}

/** By the order of similarities. */
export const EMBEDDING_EVALUATION: TaskEvaluation = {
  read: readPairs,
  widen(examples) {
    const uniform = quickUniform(examples.length);
    return examples.map(({ inputs }) => ({
      inputs: (inputs as string[]).flatMap((text) => [text, partOf(text, uniform)]),
    }));
  },
  grade: gradeVectors,
  metrics: ['Spearman', "Spearman with the original's similarities"],
  // Half of the squared distance is 1 less the cosine. Lengths count too, where the model does not fix them.
  distillationLoss([student], [teacher]) {
    const [own, wanted] = [student, teacher].map((vectors) => vectors.to('float32'));
    return unitLength(own).sub(unitLength(wanted)).square().sum(1).mean().add(relativeError(own, wanted));
  },
};
