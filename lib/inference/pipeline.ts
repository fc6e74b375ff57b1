import { checkText, InputError } from '../common/errors.js';
import { checkOptions, toList } from '../common/objects.js';
import { type TaskInput, type TaskOutput, TASKS, type TextTask } from '../tasks/registry.js';
import type { Task } from '../tasks/task.js';
import { type ModelRunner, openRunner } from './runner.js';

/**
 * Text in, results out: from an exported `deployment` folder, a checkpoint or a hub id.
 *
 * @example
 * const pipeline = await Pipeline.create({ modelPath: 'deployment' });
 * const { label } = await pipeline.predict('A lovely town.');
 */
export class Pipeline<Name extends TextTask = TextTask> {
  private constructor(
    readonly task: Name,
    private readonly runner: ModelRunner,
  ) {}

  /** `task` is the model's own by default. SparseML's spellings work too. */
  static create<Name extends TextTask>(options: { task: Name; modelPath: string }): Promise<Pipeline<Name>>;
  static create(options: { task?: string; modelPath: string }): Promise<Pipeline>;
  static create(options: { task?: string; modelPath: string }): Promise<Pipeline> {
    const opening = Pipeline.open(options);
    // Without this, a forgotten await would end in "predict is not a function".
    const remind = (): never => {
      throw new InputError('Pipeline.create returns a Promise. Write `await Pipeline.create(...)`.');
    };
    return Object.defineProperty(opening, 'predict', { value: remind });
  }

  private static async open(options: { task?: string; modelPath: string }): Promise<Pipeline> {
    checkOptions('Pipeline.create', options, ['task', 'modelPath']);
    checkText("Pipeline.create's modelPath, a folder or a hub id,", options.modelPath);
    const runner = await openRunner(options.modelPath, options.task);
    return new Pipeline(runner.task, runner);
  }

  /** One result for one input; an array of them for an array. */
  predict(input: TaskInput<Name>): Promise<TaskOutput<Name>>;
  predict(inputs: readonly TaskInput<Name>[]): Promise<TaskOutput<Name>[]>;
  async predict(inputs: unknown): Promise<unknown> {
    const task: Task = TASKS[this.task];
    const results = await task.predict(this.runner, toList(inputs));
    return Array.isArray(inputs) ? results : results[0];
  }

  /** Frees ONNX Runtime's memory now, if it was used. */
  close(): Promise<void> {
    return this.runner.close();
  }
}
