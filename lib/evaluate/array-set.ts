// Held-out examples of a model that takes arrays.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { InputError } from '../common/errors.js';
import { range, sum } from '../common/numbers.js';
import { getOrAdd, present } from '../common/objects.js';
import type { Batch } from '../data/dataset.js';
import { counted } from '../data/summary.js';
import { arrayGrader, type ArrayMetric } from '../evaluation/array-metrics.js';
import type { DivisibleSet } from '../evaluation/evaluation-set.js';
import { type Example, type Grader, itemCountOf } from '../evaluation/grader.js';
import { type ArrayModel, arraysFor, type Items, itemsOf, outputsOf } from '../inference/array-model.js';
import type { Config } from '../runtime/format/config.js';
import { engineOf, ImagePipeline, imageShapeIn } from '../runtime/images/image-pipeline.js';
import { cat, tensor } from '../tensor/create.js';
import { isFloat } from '../tensor/dtype.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

const BATCH_SIZE = 64;

/** Scores some examples' outputs; more is better, and the original must score above 0. `labels` are the data's, or else the original's outputs. */
export type Metric = (outputs: Tensor, labels: Tensor) => number;

/** Refuses outputs and labels that are no choice among classes. */
export function checkClasses(outputs: Tensor, labels: Tensor | undefined): void {
  if (outputs.ndim > 2 || (labels && (labels.ndim !== 1 || isFloat(labels.dtype)))) {
    throw new InputError(
      `The model gives [${outputs.shape.join(', ')}], which with these labels is no choice among classes. Choose another metric, or pass your own metric.`,
    );
  }
  const width = outputs.numel() / outputs.size(0);
  if (labels && labels.max().item() >= Math.max(2, width)) {
    throw new InputError(
      `The data has the label ${labels.max().item()}, but the model only ${counted(width, 'output')}. Use the data that it is for.`,
    );
  }
}

/** Runs the model for its time. Making a tensor of each result would be no part of a caller's, and sets off collections. */
function runOn(served: ArrayModel, items: Items): Promise<unknown> {
  return served.executor?.runArrays(items.count, arraysFor(served, items.arrays)) ?? outputsOf(served, items);
}

/** How a model's outputs are judged. */
export interface ArrayJudge {
  metric: Metric | ArrayMetric;
  config: Config;
}

/** Each of `examples` has its name for people, and that is its path if `areFiles`. */
export class ArraySet implements DivisibleSet<ArrayModel, Tensor> {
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

  async answerAll(served: ArrayModel, signal?: AbortSignal): Promise<Tensor> {
    const outputs: Tensor[] = [];
    for (const items of this.batches) {
      signal?.throwIfAborted();
      outputs.push(await outputsOf(served, items));
      await yieldToEventLoop();
    }
    return cat(outputs);
  }

  /** What a caller would hand these files to. Decoding them is part of its time. */
  private pipelineOf({ executor }: ArrayModel): ImagePipeline | undefined {
    const shape = this.areFiles && executor ? imageShapeIn(executor.signature) : undefined;
    return shape && new ImagePipeline(engineOf(present(executor), shape), this.judge.config, Infinity);
  }

  private firstItems(count: number): Items {
    return getOrAdd(this.firsts, count, () => itemsOf(this.batch.inputs, 0, count));
  }

  answerOne(served: ArrayModel, index: number): Promise<unknown> {
    const file = this.examples[index % this.length].inputs[0] as string;
    return this.pipelineOf(served)?.predict(file) ?? runOn(served, this.singles[index % this.singles.length]);
  }

  async answerMany(served: ArrayModel, most: number): Promise<number> {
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
    if (typeof metric === 'function') return this.byMetric(metric, original);
    return arrayGrader(metric, { examples: this.examples, original, labels: this.batch.labels, config });
  }
}
