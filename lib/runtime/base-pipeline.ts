import { checkText, InputError } from '../common/errors.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { checkOptions, toList } from '../common/objects.js';
import { canonicalTask, type TaskInput, type TaskOutput, TASKS, type TextTask } from '../tasks/registry.js';
import type { Runner, Task } from '../tasks/task.js';
import type { TaskRunner } from './runner.js';

/** The options of `Pipeline.create`, beside `task`. */
export interface PipelineOptions {
  modelPath: string;
  /** For a runtime folder; by default every core that the process may use. */
  threads?: number;
  /** How many calls may be unanswered before the next is refused. */
  maxQueue?: number;
}

/** The options of `predict`. */
export interface PredictOptions {
  /** Rejects the call, and drops what of it has not begun. */
  signal?: AbortSignal;
}

/** A Pipeline has as many unanswered calls as it may. A server would answer 503. */
export class QueueFullError extends Error {
  override name: string = 'QueueFullError';
}

function untilAborted<Result>(work: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Checks the options, and opens a Pipeline. */
export function createPipeline<Made>(
  options: PipelineOptions & { task?: string },
  open: (task: TextTask | undefined) => Promise<Made>,
): Promise<Made> {
  const checkAndOpen = async (): Promise<Made> => {
    checkOptions('Pipeline.create', options, ['task', 'modelPath', 'threads', 'maxQueue']);
    checkText("Pipeline.create's modelPath", options.modelPath);
    if (options.maxQueue !== Infinity) checkPositiveInteger('maxQueue', options.maxQueue ?? 1);
    return open(options.task === undefined ? undefined : canonicalTask(options.task));
  };
  // Without this, a forgotten await would end in "predict is not a function".
  const remind = (): never => {
    throw new InputError('Pipeline.create returns a Promise. Write `await Pipeline.create(...)`.');
  };
  return Object.defineProperty(checkAndOpen(), 'predict', { value: remind });
}

/** What the Pipelines of both entry points do, once they are open. */
export class BasePipeline<Name extends TextTask = TextTask> {
  private unanswered = 0;

  protected constructor(
    readonly task: Name,
    private readonly runner: TaskRunner,
    private readonly maxQueue: number,
  ) {}

  /** One result for one input; an array of them for an array. */
  predict(input: TaskInput<Name>, options?: PredictOptions): Promise<TaskOutput<Name>>;
  predict(inputs: readonly TaskInput<Name>[], options?: PredictOptions): Promise<TaskOutput<Name>[]>;
  async predict(inputs: unknown, options?: PredictOptions): Promise<unknown> {
    // `texts.map(predict)` passes an index here.
    if (typeof options === 'object') checkOptions('predict', options, ['signal']);
    const signal = options?.signal;
    signal?.throwIfAborted();
    if (this.unanswered >= this.maxQueue) {
      throw new QueueFullError(
        `The queue is full, with ${this.unanswered} calls. Try again later, pass many inputs in one call, or raise maxQueue.`,
      );
    }
    const task: Task = TASKS[this.task];
    const runner: Runner = {
      ...this.runner,
      logits: (sequences, keep) => this.runner.logits(sequences, keep, signal),
    };
    this.unanswered++;
    try {
      const work = task.predict(runner, toList(inputs));
      const results = await (signal ? untilAborted(work, signal) : work);
      return Array.isArray(inputs) ? results : results[0];
    } finally {
      this.unanswered--;
    }
  }

  /** Frees the memory and the threads of an exported model now. */
  close(): Promise<void> {
    return this.runner.close();
  }
}
