import type { Backend } from './engine/engine.js';
import { Gate } from './engine/gate.js';
import { areBytes, type ModelSource } from './format/open.js';
import { isImageTask } from './images/image-pipeline.js';
import { checkLoadOptions, LOAD_OPTIONS, type LoadOptions } from './load-options.js';
import type { TaskRunner } from './runner.js';
import { checkText, describeValue, InputError } from './support/errors.js';
import { checkPositiveInteger } from './support/numbers.js';
import { checkOptions, toList } from './support/objects.js';
import {
  canonicalTask,
  SERVED_TASKS,
  taskForInput,
  type TaskInput,
  type TaskOutput,
  type TextTask,
} from './tasks/registry.js';
import type { EmbeddingOptions, Runner, ServedTask } from './tasks/task.js';

/** The options of `Pipeline.create`, beside `task`. */
export interface PipelineOptions extends LoadOptions {
  /** A model's folder, its `runtime.safetensors`, or the URL of either. */
  modelPath: string;
}

/** The options of `predict`. */
export interface PredictOptions extends EmbeddingOptions {
  /** Rejects the call, and drops what of it has not begun. */
  signal?: AbortSignal;
}

/** The same, with a `URL` object; or with the bytes of `runtime.safetensors`, which must not change until it is open. */
export type AnyPipelineOptions =
  | PipelineOptions
  | (Omit<PipelineOptions, 'modelPath'> &
      ({ modelPath: URL } | { model: Uint8Array | ArrayBuffer; modelPath?: undefined }));

function sourceIn({ model, modelPath }: { model?: unknown; modelPath?: unknown }): ModelSource {
  if (model === undefined) {
    if (areBytes(modelPath)) {
      throw new InputError("Pipeline.create takes a model's bytes as model, and not as modelPath.");
    }
    if (!(modelPath instanceof URL)) checkText("Pipeline.create's modelPath", modelPath);
    return modelPath;
  }
  if (modelPath !== undefined) {
    throw new InputError('Pipeline.create takes model or modelPath, but not both.');
  }
  if (areBytes(model)) return model;
  throw new InputError(
    `Pipeline.create's model must be a file's bytes, but got ${describeValue(model)}. A path or a URL goes in modelPath.`,
  );
}

/** Checks the options, and opens a Pipeline. */
export function createPipeline<Made>(
  options: AnyPipelineOptions & { task?: string },
  open: (source: ModelSource) => Promise<Made>,
): Promise<Made> {
  const checkAndOpen = async (): Promise<Made> => {
    checkOptions('Pipeline.create', options, ['task', 'modelPath', 'model', ...LOAD_OPTIONS]);
    checkLoadOptions(options);
    const source = sourceIn(options);
    if (options.maxQueue !== Infinity) checkPositiveInteger('maxQueue', options.maxQueue ?? 1);
    if (options.task !== undefined && !isImageTask(options.task)) canonicalTask(options.task);
    return open(source);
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

  /** Which engine runs the model. */
  get backend(): Backend {
    return this.runner.backend ?? 'native';
  }

  /** One result for one input; an array of them for an array. */
  predict(input: TaskInput<Name>, options?: PredictOptions): Promise<TaskOutput<Name>>;
  predict(inputs: readonly TaskInput<Name>[], options?: PredictOptions): Promise<TaskOutput<Name>[]>;
  async predict(inputs: unknown, options?: PredictOptions): Promise<unknown> {
    const list = toList(inputs);
    const task: ServedTask =
      SERVED_TASKS[this.runner.isTaskNamed ? this.task : taskForInput(this.task, list[0])];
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
