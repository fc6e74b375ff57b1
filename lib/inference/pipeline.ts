import { fetchModel } from '../hub/locate.js';
import { BasePipeline, createPipeline, type PipelineOptions } from '../runtime/base-pipeline.js';
import { ImagePipeline } from '../runtime/image-pipeline.js';
import type { TaskRunner } from '../runtime/runner.js';
import type { TextTask } from '../tasks/registry.js';
import { openImageModel } from './image-runner.js';
import { openRunner } from './runner.js';

/**
 * Text or images in, results out: from an exported `deployment` folder, a checkpoint or a hub id.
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
  private constructor(task: Name, runner: TaskRunner, maxQueue: number) {
    super(task, runner, maxQueue);
  }

  /** `task` is the model's own by default, and SparseML's spellings work too. The queue has no limit by default. */
  static create<Name extends TextTask>(options: {
    task: Name;
    modelPath: string;
    threads?: number;
    maxQueue?: number;
  }): Promise<Pipeline<Name>>;
  static create(options: PipelineOptions & { task: 'image-classification' }): Promise<ImagePipeline>;
  static create(options: {
    task?: string;
    modelPath: string;
    threads?: number;
    maxQueue?: number;
  }): Promise<Pipeline>;
  static create(options: PipelineOptions & { task?: string }): Promise<Pipeline | ImagePipeline> {
    return createPipeline(options, async (task) => {
      const location = await fetchModel(options.modelPath);
      const images = await openImageModel(location, options);
      if (images) return images;
      const runner = await openRunner(options.modelPath, task, options.threads, location);
      return new Pipeline(runner.task, runner, options.maxQueue ?? Infinity);
    });
  }
}
