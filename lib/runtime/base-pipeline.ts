import { checkText, InputError } from '../common/errors.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { checkOptions, toList } from '../common/objects.js';
import {
  canonicalTask,
  taskForInput,
  type TaskInput,
  type TaskOutput,
  TASKS,
  type TextTask,
} from '../tasks/registry.js';
import type { EmbeddingOptions, Runner, Task } from '../tasks/task.js';
import { Gate } from './gate.js';
import { isImageTask } from './image-pipeline.js';
import type { TaskRunner } from './runner.js';

/** The options of `Pipeline.create`, beside `task`. */
export interface PipelineOptions {
  modelPath: string;
  /** By default every core that the process may use. */
  threads?: number;
  /** How many calls may be unanswered before the next is refused. */
  maxQueue?: number;
}

/** The options of `predict`. */
export interface PredictOptions extends EmbeddingOptions {
  /** Rejects the call, and drops what of it has not begun. */
  signal?: AbortSignal;
}

/** Checks the options, and opens a Pipeline. */
export function createPipeline<Made>(
  options: PipelineOptions & { task?: string },
  open: (textTask: TextTask | undefined) => Promise<Made>,
): Promise<Made> {
  const checkAndOpen = async (): Promise<Made> => {
    checkOptions('Pipeline.create', options, ['task', 'modelPath', 'threads', 'maxQueue']);
    checkText("Pipeline.create's modelPath", options.modelPath);
    if (options.maxQueue !== Infinity) checkPositiveInteger('maxQueue', options.maxQueue ?? 1);
    return open(
      options.task === undefined || isImageTask(options.task) ? undefined : canonicalTask(options.task),
    );
  };
  // Without this, a forgotten await would end in "predict is not a function".
  const remind = (): never => {
    throw new InputError('Pipeline.create returns a Promise. Write `await Pipeline.create(...)`.');
  };
  return Object.defineProperty(checkAndOpen(), 'predict', { value: remind });
}

/** What the Pipelines of both entry points do, once they are open. */
export class BasePipeline<Name extends TextTask = TextTask> {
  private readonly gate: Gate;

  protected constructor(
    readonly task: Name,
    private readonly runner: TaskRunner,
    maxQueue: number,
  ) {
    this.gate = new Gate(maxQueue);
  }

  /** One result for one input; an array of them for an array. */
  predict(input: TaskInput<Name>, options?: PredictOptions): Promise<TaskOutput<Name>>;
  predict(inputs: readonly TaskInput<Name>[], options?: PredictOptions): Promise<TaskOutput<Name>[]>;
  async predict(inputs: unknown, options?: PredictOptions): Promise<unknown> {
    const list = toList(inputs);
    const task: Task = TASKS[this.runner.isTaskNamed ? this.task : taskForInput(this.task, list[0])];
    // `texts.map(predict)` passes an index here.
    if (typeof options === 'object') {
      checkOptions('predict', options, ['signal', ...(task.optionNames ?? [])]);
    }
    const signal = options?.signal;
    const runner: Runner = {
      ...this.runner,
      logits: (sequences, keep) => this.runner.logits(sequences, keep, signal),
    };
    const results = await this.gate.pass(signal, () => task.predict(runner, list, options));
    return Array.isArray(inputs) ? results : results[0];
  }

  /** Frees the memory and the threads of an exported model now. */
  close(): Promise<void> {
    return this.runner.close();
  }
}
