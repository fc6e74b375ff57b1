// Held-out examples of a model that takes arrays.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { resultsIn } from '../../algorithms/thinning/curvature.js';
import { InputError } from '../../common/errors.js';
import { argmax, range, sum } from '../../common/numbers.js';
import { getOrAdd, present } from '../../common/objects.js';
import type { Batch } from '../../data/dataset.js';
import type { DivisibleSet } from '../../evaluation/evaluation-set.js';
import { type Example, type Grader, itemCountOf } from '../../evaluation/grader.js';
import { classGrader } from '../../evaluation/graders.js';
import { calibration, steadyAccuracy } from '../../evaluation/steady-accuracy.js';
import { type Inputs, mapInputs, runModel } from '../../nn/inputs.js';
import { inEvalMode } from '../../nn/module.js';
import { type Config, labelsOf } from '../../runtime/format/config.js';
import type { ArraySignature } from '../../runtime/format/signature.js';
import { engineOf, ImagePipeline, imageShapeIn } from '../../runtime/images/image-pipeline.js';
import { cat, tensor } from '../../tensor/create.js';
import { tensorsIn, untracked } from '../../tensor/scope.js';
import { numbersOf, rowsOf, type Tensor } from '../../tensor/tensor.js';
import type { Metric } from '../options.js';
import type { Served } from '../served.js';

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

/** Runs the model for its time. Making a tensor of each result would be no part of a caller's, and sets off collections. */
function runOn(served: Served, items: Items): Promise<unknown> {
  return served.executor?.runArrays(items.count, arraysFor(served, items.arrays)) ?? outputsOf(served, items);
}

/** How a model's outputs are judged. */
export interface ArrayJudge {
  metric?: Metric;
  config: Config;
}

/** Each of `examples` has its name for people, and that is its path if `areFiles`. */
export class ArraySet implements DivisibleSet<Served, Tensor> {
  readonly length: number;
  readonly work: number;
  private readonly batches: Items[];
  private readonly singles: Items[];
  private readonly firsts = new Map<number, Items>();

  constructor(
    private readonly batch: Batch,
    private readonly examples: Example[],
    private readonly areFiles: boolean,
    private readonly judge: ArrayJudge,
  ) {
    this.length = itemCountOf(examples);
    this.work = examples.length;
    this.batches = range(Math.ceil(this.work / BATCH_SIZE)).map((at) =>
      itemsOf(batch.inputs, at * BATCH_SIZE, BATCH_SIZE),
    );
    this.singles = range(Math.min(8, this.length)).map((index) => itemsOf(batch.inputs, index, 1));
  }

  async answerAll(served: Served, signal?: AbortSignal): Promise<Tensor> {
    const outputs: Tensor[] = [];
    for (const items of this.batches) {
      signal?.throwIfAborted();
      outputs.push(await outputsOf(served, items));
      await yieldToEventLoop();
    }
    return cat(outputs);
  }

  /** What a caller would hand these files to. Decoding them is part of its time. */
  private pipelineOf({ executor }: Served): ImagePipeline | undefined {
    const shape = this.areFiles && executor ? imageShapeIn(executor.signature) : undefined;
    return shape && new ImagePipeline(engineOf(present(executor), shape), this.judge.config, Infinity);
  }

  private firstItems(count: number): Items {
    return getOrAdd(this.firsts, count, () => itemsOf(this.batch.inputs, 0, count));
  }

  answerOne(served: Served, index: number): Promise<unknown> {
    const file = this.examples[index % this.length].inputs[0] as string;
    return this.pipelineOf(served)?.predict(file) ?? runOn(served, this.singles[index % this.singles.length]);
  }

  async answerMany(served: Served, most: number): Promise<number> {
    const files = this.examples.slice(0, most).map(({ inputs }) => inputs[0] as string);
    const pipeline = this.pipelineOf(served);
    if (pipeline) return (await pipeline.predict(files)).length;
    const batches = most < BATCH_SIZE ? [this.firstItems(most)] : this.batches.slice(0, most / BATCH_SIZE);
    await Promise.all(batches.map((items) => runOn(served, items)));
    return sum(batches.map(({ count }) => count));
  }

  part(share: number): ArraySet {
    const count = Math.max(this.singles.length, Math.floor(share * this.work));
    const { inputs, labels } = this.batch;
    const first = { inputs: itemsOf(inputs, 0, count).inputs, labels: labels?.slice(0, 0, count) };
    return new ArraySet(first, this.examples.slice(0, count), this.areFiles, this.judge);
  }

  private byMetric(metric: Metric, original: Tensor): Grader<Tensor> {
    const labels = this.batch.labels ?? original;
    return {
      count: this.length,
      isUnbounded: true,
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
    const { metric, config } = this.judge;
    if (metric) return this.byMetric(metric, original);
    const classesIn = (outputs: Tensor): number[] => rowsOf(outputs).map(argmax);
    const labels = this.batch.labels && numbersOf(this.batch.labels);
    const named = config.id2label ? labelsOf(config) : [];
    const names = range(original.size(1)).map((index) => named.at(index) ?? String(index));
    const grader = classGrader(this.examples, original, labels, names, classesIn);
    if (!labels) return grader;
    const probabilities = rowsOf(original.softmax(1));
    const opinions = probabilities.map((row) => ({ original: row }));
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
}
