// The built-in ways to judge a model that gives arrays: as classes, as numbers, or as vectors.
import { InputError } from '../common/errors.js';
import { argmax, range, sum } from '../common/numbers.js';
import { type Config, labelsOf } from '../runtime/format/config.js';
import { eye } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import { numbersOf, rowsOf, type Tensor } from '../tensor/tensor.js';
import { meanOf } from './estimate.js';
import { type Example, type Grader, itemCountOf } from './grader.js';
import { changedAnswers, classGrader } from './graders.js';
import { calibration, steadyAccuracy } from './steady-accuracy.js';

/** What a model's first output can be. */
export const ARRAY_METRICS = ['classes', 'regression', 'vectors'] as const;

/** One of those. */
export type ArrayMetric = (typeof ARRAY_METRICS)[number];

/** What each measures, with labels and without. */
export const METRIC_NAMES: Record<ArrayMetric, [withLabels: string, without: string]> = {
  classes: ['accuracy', 'agreement with the original'],
  regression: ['R squared', "R squared against the original's outputs"],
  vectors: ['nearest-neighbour accuracy', "cosine with the original's vectors"],
};

/** Of the outputs' standard deviation. A number that moves further counts as a changed answer. */
const NOTABLE_SHIFT = 0.25;
/** Each neighbour's vote is `e^(cosine / this)`, where votes are for choosing. */
const VOTE_TEMPERATURE = 0.05;

/** What a grader is made of. `labels` are classes by their numbers, or for regression as many numbers as the outputs. */
interface Material {
  examples: Example[];
  original: Tensor;
  labels: Tensor | undefined;
  config: Config;
}

const asRows = (values: Tensor): Tensor => values.to('float32').reshape(values.size(0), -1);

/** A row of logits for each example, whether the model gives logits or probabilities, and for two classes one value or two. */
export function logitsLike(original: Tensor): (outputs: Tensor) => Tensor {
  const first = asRows(original);
  const isWithinOne = first.min().item() >= 0 && first.max().item() <= 1;
  const areProbabilities =
    isWithinOne && (first.size(1) === 1 || first.sum(1).sub(1).abs().max().item() < 0.02);
  return (outputs) => {
    const rows = asRows(outputs);
    const logs = (values: Tensor): Tensor => values.clamp(1e-12).log();
    if (rows.size(1) > 1) return areProbabilities ? logs(rows) : rows;
    const logit = areProbabilities ? logs(rows).sub(logs(rows.neg().add(1))) : rows;
    return logit.mul(eye(2, { device: rows.device }).select(0, 1));
  };
}

function gradeClasses({ examples, original, labels: given, config }: Material): Grader<Tensor> {
  const logitsOf = logitsLike(original);
  const classesIn = (outputs: Tensor): number[] => rowsOf(logitsOf(outputs)).map(argmax);
  const labels = given && numbersOf(given);
  const named = config.id2label ? labelsOf(config) : [];
  const names = range(logitsOf(original).size(1)).map((index) => named.at(index) ?? String(index));
  const grader = classGrader(examples, original, labels, names, classesIn);
  if (!labels) return grader;
  const opinions = rowsOf(logitsOf(original).softmax(1)).map((row) => ({ original: row }));
  const chances = opinions.map(calibration(opinions, labels));
  return {
    ...grader,
    steadyScorerOf(outputs) {
      const answers = classesIn(outputs);
      return steadyAccuracy(
        answers,
        labels,
        answers.map((answer, at) => chances[at][answer]),
      );
    },
  };
}

/** `1 - squared error / variance`, averaged over the outputs. */
function gradeNumbers({ examples, original, labels }: Material): Grader<Tensor> {
  const wanted = asRows(labels ?? original);
  const deviations = wanted.sub(wanted.mean(0)).square();
  const variances = deviations.mean(0).clamp(1e-30);
  const spreads = numbersOf(deviations.div(variances).mean(1));
  const errorsOf = (outputs: Tensor, others: Tensor): number[] =>
    numbersOf(asRows(outputs).sub(others).square().div(variances).mean(1));
  const shown = (values: Tensor): string[] =>
    rowsOf(asRows(values).slice(1, 0, 8)).map((row) =>
      row.map((value) => Number(value.toPrecision(4))).join(', '),
    );
  return {
    count: itemCountOf(examples),
    chance: labels && 0,
    isSmooth: true,
    scorerOf(outputs) {
      const errors = errorsOf(outputs, wanted);
      return (items) => 1 - sum(items.map((item) => errors[item])) / sum(items.map((item) => spreads[item]));
    },
    changesIn(outputs) {
      const shifts = errorsOf(outputs, asRows(original));
      const before = shown(original);
      const after = shown(outputs).map((own, at) => (shifts[at] > NOTABLE_SHIFT ** 2 ? own : before[at]));
      return changedAnswers(examples, before, after, labels ? shown(labels) : []);
    },
  };
}

const unitLength = (vectors: Tensor): Tensor =>
  vectors.div(vectors.square().sum(-1, { keepdim: true }).clamp(1e-24).sqrt());

/** What all examples share is taken off first, since a model that gave only that would have a high cosine too. */
function gradeCosines({ examples, original }: Material): Grader<Tensor> {
  const mean = original.mean(0);
  const cosinesOf = (outputs: Tensor): Tensor =>
    unitLength(outputs.sub(mean))
      .mul(unitLength(original.sub(mean)))
      .sum(-1);
  return {
    count: itemCountOf(examples),
    isSmooth: true,
    scorerOf: (outputs) => meanOf(untracked(() => numbersOf(asRows(cosinesOf(outputs)).mean(1)))),
    changesIn: () => [],
  };
}

/** Each example takes the class of the nearest other one. A sequence of vectors stands for its mean. */
function gradeNeighbours({ examples, original }: Material, labels: Tensor): Grader<Tensor> {
  const cosinesOf = (outputs: Tensor): Tensor => {
    const vectors = unitLength(outputs.reshape(outputs.size(0), -1, outputs.size(-1)).mean(1));
    return vectors.matmul(vectors.t()).sub(eye(vectors.size(0)).mul(9));
  };
  const classes = numbersOf(labels);
  const classesIn = (outputs: Tensor): number[] =>
    untracked(() => numbersOf(cosinesOf(outputs).argmax(1))).map((at) => classes[at]);
  const names = range(labels.max().item() + 1).map(String);
  const isAlike = labels.unsqueeze(0).eq(labels.unsqueeze(1));
  return {
    ...classGrader(examples, original, classes, names, classesIn),
    hitsOf: undefined,
    steadyScorerOf: (outputs) =>
      meanOf(
        untracked(() => numbersOf(cosinesOf(outputs).div(VOTE_TEMPERATURE).softmax(1).mul(isAlike).sum(1))),
      ),
  };
}

/** The grader of some examples. */
export function arrayGrader(metric: ArrayMetric, material: Material): Grader<Tensor> {
  if (metric === 'classes') return gradeClasses(material);
  if (metric === 'regression') return gradeNumbers(material);
  return material.labels ? gradeNeighbours(material, material.labels) : gradeCosines(material);
}

/** Refuses anything but one of those, or nothing. */
export function checkArrayMetric(name: unknown): void {
  if (name === undefined || ARRAY_METRICS.some((known) => known === name)) return;
  throw new InputError(`metricName must be one of ${ARRAY_METRICS.join(', ')}.`);
}
