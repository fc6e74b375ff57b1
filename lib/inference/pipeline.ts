import { type AnyPipelineOptions, BasePipeline, createPipeline } from '../runtime/base-pipeline.js';
import type { QueueLimits } from '../runtime/engine/gate.js';
import { forImageTask, type ImageEmbedder } from '../runtime/images/image-embedder.js';
import { ImagePipeline } from '../runtime/images/image-pipeline.js';
import type { TaskRunner } from '../runtime/runner.js';
import type { KnownTask, TextTask } from '../runtime/tasks/registry.js';
import { openAnyModel } from './open.js';

/**
 * Text or images in, results out: from an exported folder, file or URL, a checkpoint or a hub id.
 *
 * @example
 * ```ts
 * import { Pipeline } from 'sparsetorch';
 *
 * const pipeline = await Pipeline.create({ task: 'text-classification', modelPath: 'my-model' });
 * const { label } = await pipeline.predict('A lovely town.');
 * ```
 */
export class Pipeline<Name extends TextTask = TextTask> extends BasePipeline<Name> {
  private constructor(task: Name, runner: TaskRunner, limits: QueueLimits) {
    super(task, runner, limits);
  }

  /** `task` is the model's own by default, and SparseML's spellings work too. The queue has no limit by default. */
  static create<Name extends TextTask>(options: AnyPipelineOptions & { task: Name }): Promise<Pipeline<Name>>;
  static create(options: AnyPipelineOptions & { task: 'image-classification' }): Promise<ImagePipeline>;
  static create(options: AnyPipelineOptions & { task: 'image-feature-extraction' }): Promise<ImageEmbedder>;
  static create<Given extends string>(
    options: AnyPipelineOptions & { task?: KnownTask<Given> },
  ): Promise<Pipeline>;
  static create(
    options: AnyPipelineOptions & { task?: string },
  ): Promise<Pipeline | ImagePipeline | ImageEmbedder> {
    return createPipeline(options, async (source) => {
      const opened = await openAnyModel(source, options);
      return opened instanceof ImagePipeline
        ? forImageTask(opened, options.task)
        : new Pipeline(opened.task, opened, { ...options, maxQueue: options.maxQueue ?? Infinity });
    });
  }
}
