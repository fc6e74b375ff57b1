// Held-out examples of a model that takes arrays.
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { InputError } from '../../common/errors.js';
import { argmax, range } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { calibration, meanOf, steadyAccuracy } from '../../evaluation/estimate.js';
import type { Grader } from '../../evaluation/grader.js';
import { type Inputs, mapInputs, runModel } from '../../nn/inputs.js';
import { inEvalMode } from '../../nn/module.js';
import type { ArraySignature } from '../../runtime/format/signature.js';
import { cat, tensor } from '../../tensor/create.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import { numbersOf, rowsOf, type Tensor } from '../../tensor/tensor.js';
import type { Metric } from '../options.js';
import type { Served } from '../served.js';
import type { EvaluationSet } from './workload.js';

const BATCH_SIZE = 64;

/** Some examples' inputs, as tensors and as the runtime takes them. */
interface Items {
  count: number;
  inputs: Inputs;
  arrays: Float32Array[];
}

/** The executor wants the arrays in the order of its own inputs. */
export function arraysFor({ executor }: Served, arrays: Float32Array[]): Float32Array[] {
  const { signature, inputNames } = present(executor);
  return inputNames.map(
    (name) => arrays[(signature as ArraySignature).inputs.findIndex((input) => input.name === name)],
  );
}

/** `count` examples from `start` on. */
export function itemsOf(all: Inputs, start: number, count: number): Items {
  const inputs = mapInputs(all, (input) => input.slice(0, start, start + count));
  const tensors = tensorsIn(inputs);
  return {
    count: tensors[0].size(0),
    inputs,
    arrays: tensors.map((input) => input.to('float32').data() as Float32Array),
  };
}

/** The model's first output. */
async function outputsOf(served: Served, { count, inputs, arrays }: Items): Promise<Tensor> {
  const { model, executor } = served;
  if (!executor) return untracked(() => resultsIn(inEvalMode(model, () => runModel(model, inputs)))[0]);
  const [values] = await executor.runArrays(count, arraysFor(served, arrays));
  return tensor(values, { shape: [count, ...(executor.signature as ArraySignature).outputs[0].shape] });
}

/** `positions` name the examples for people, by their places in the data. */
export class ArraySet implements EvaluationSet<Tensor> {
  readonly length: number;
  readonly answerCount: number;
  private readonly batches: Items[];
  private readonly singles: Items[];

  constructor(
    inputs: Inputs,
    private readonly labels: Tensor | undefined,
    private readonly positions: number[],
    private readonly judge: { metric?: Metric; classNames: string[] },
  ) {
    this.length = positions.length;
    this.answerCount = positions.length;
    this.batches = range(Math.ceil(this.length / BATCH_SIZE)).map((batch) =>
      itemsOf(inputs, batch * BATCH_SIZE, BATCH_SIZE),
    );
    this.singles = range(Math.min(8, this.length)).map((index) => itemsOf(inputs, index, 1));
  }

  async answerAll(served: Served): Promise<Tensor> {
    return cat(await Promise.all(this.batches.map((items) => outputsOf(served, items))));
  }

  answerOne(served: Served, index: number): Promise<Tensor> {
    return outputsOf(served, this.singles[index % this.singles.length]);
  }

  private byMetric(metric: Metric, original: Tensor): Grader<Tensor> {
    const labels = this.labels ?? original;
    return {
      count: this.length,
      scorerOf: (outputs) => (items) =>
        untracked(() => {
          const rows = tensor([...items], { dtype: 'int64' });
          const score: unknown = metric(outputs.indexSelect(0, rows), labels.indexSelect(0, rows));
          if (typeof score !== 'number') {
            throw new InputError('The metric must return a number. For a tensor, call item().');
          }
          return score;
        }),
      changesIn: () => [],
    };
  }

  graderOf(original: Tensor): Grader<Tensor> {
    const { metric, classNames } = this.judge;
    if (metric) return this.byMetric(metric, original);
    const classesIn = (outputs: Tensor): number[] => rowsOf(outputs).map(argmax);
    const before = classesIn(original);
    const labels = this.labels ? numbersOf(this.labels) : before;
    const probabilities = rowsOf(original.softmax(1));
    const chances = this.labels && probabilities.map(calibration(probabilities, labels));
    const nameOf = (index: number): string => classNames[index] ?? String(index);
    return {
      count: this.length,
      scorerOf: (outputs) => meanOf(classesIn(outputs).map((answer, at) => Number(answer === labels[at]))),
      steadyScorerOf:
        chances &&
        ((outputs) => {
          const answers = classesIn(outputs);
          return steadyAccuracy(
            answers,
            labels,
            answers.map((answer, at) => chances[at][answer]),
          );
        }),
      changesIn: (outputs) =>
        classesIn(outputs).flatMap((answer, at) =>
          answer === before[at]
            ? []
            : {
                input: `example ${this.positions[at]}`,
                original: nameOf(before[at]),
                result: nameOf(answer),
                expected: chances && nameOf(labels[at]),
              },
        ),
    };
  }
}
