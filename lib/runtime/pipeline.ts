import type { TextTask } from '../tasks/registry.js';
import { BasePipeline, createPipeline, type PipelineOptions } from './base-pipeline.js';
import { DEFAULT_QUEUE } from './gate.js';
import { ImagePipeline, openImageFolder } from './image-pipeline.js';
import { openRuntimeFolder } from './runner.js';

/**
 * Text or images in, results out, from a folder that `export --format runtime` wrote. It needs no libtorch.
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
  static create<Name extends TextTask>(options: PipelineOptions & { task: Name }): Promise<Pipeline<Name>>;
  static create(options: PipelineOptions & { task: 'image-classification' }): Promise<ImagePipeline>;
  static create(options: PipelineOptions & { task?: string }): Promise<Pipeline>;
  static create(options: PipelineOptions & { task?: string }): Promise<Pipeline | ImagePipeline> {
    return createPipeline(options, async (task) => {
      const images = await openImageFolder(options);
      if (images) return images;
      const runner = await openRuntimeFolder(options.modelPath, task, options.threads);
      return new Pipeline(runner.task, runner, options.maxQueue ?? DEFAULT_QUEUE);
    });
  }
}
