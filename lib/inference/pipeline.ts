import { InputError } from '../common/errors.js';
import { checkOptions, toList } from '../common/objects.js';
import { canonicalTask, taskOf, type TextTask } from '../models/encoders/config.js';
import { Backend } from './backend.js';
import { type PipelineTypes, PREDICTORS } from './predictors.js';

type Input<Task extends TextTask> = PipelineTypes[Task]['input'];
type Output<Task extends TextTask> = PipelineTypes[Task]['output'];

/** Text in, results out: from an exported `deployment` folder, or from a checkpoint. */
export class Pipeline<Task extends TextTask = TextTask> {
  private constructor(
    readonly task: Task,
    private readonly backend: Backend,
  ) {}

  /** `task` is the model's own by default. SparseML's spellings work too. */
  static create<Task extends TextTask>(options: { task: Task; modelPath: string }): Promise<Pipeline<Task>>;
  static create(options: { task?: string; modelPath: string }): Promise<Pipeline>;
  static async create(options: { task?: string; modelPath: string }): Promise<Pipeline> {
    checkOptions('Pipeline.create', options, ['task', 'modelPath']);
    const wanted = options.task === undefined ? undefined : canonicalTask(options.task);
    const backend = await Backend.open(options.modelPath);
    const task = taskOf(backend.config);
    if (task && task === (wanted ?? task)) return new Pipeline(task, backend);
    await backend.close();
    throw new InputError(
      `${options.modelPath} has ${task ? `a head for ${task}, not for ${wanted}` : 'no head for any task'}. Fine-tune it first.`,
    );
  }

  /** One result for one input; an array of them for an array. */
  predict(input: Input<Task>): Promise<Output<Task>>;
  predict(inputs: readonly Input<Task>[]): Promise<Output<Task>[]>;
  async predict(inputs: Input<Task> | readonly Input<Task>[]): Promise<Output<Task> | Output<Task>[]> {
    const results = await PREDICTORS[this.task](this.backend, toList(inputs));
    return Array.isArray(inputs) ? results : results[0];
  }

  /** Frees ONNX Runtime's memory now, if it was used. */
  close(): Promise<void> {
    return this.backend.close();
  }
}
