import { type AnyPipelineOptions, BasePipeline, createPipeline } from './base-pipeline.js';
import { DEFAULT_QUEUE } from './engine/gate.js';
import { forImageTask, type ImageEmbedder } from './images/image-embedder.js';
import { ImagePipeline } from './images/image-pipeline.js';
import { openForTask } from './open-stored.js';
import type { KnownTask, TextTask } from './tasks/registry.js';

/**
 * Text or images in, results out, from a model that `compress` or `export --format runtime` wrote. It needs no libtorch.
 * Concurrent calls are batched together.
 *
 * @example
 * ```ts
 * import { Pipeline } from 'sparsetorch/runtime';
 *
 * const pipeline = await Pipeline.create({ task: 'text-classification', modelPath: 'served' });
 * const { label } = await pipeline.predict('A lovely town.');
 * ```
 */
export class Pipeline<Name extends TextTask = TextTask> extends BasePipeline<Name> {
  /** `task` is the model's own by default, and `maxQueue` 4096. */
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
      const { maxQueue = DEFAULT_QUEUE } = options;
      const opened = await openForTask(source, { ...options, maxQueue });
      return opened instanceof ImagePipeline
        ? forImageTask(opened, options.task)
        : new Pipeline(opened.task, opened, { ...options, maxQueue });
    });
  }
}
