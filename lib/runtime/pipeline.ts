import type { TextTask } from '../tasks/registry.js';
import { BasePipeline, createPipeline, type PipelineOptions } from './base-pipeline.js';
import { DEFAULT_QUEUE } from './gate.js';
import { openRuntimeFolder } from './runner.js';

/**
 * Text in, results out, from a folder that `export --format runtime` wrote. It needs no libtorch.
 * Concurrent calls are batched together.
 *
 * @example
 * const pipeline = await Pipeline.create({ modelPath: 'deployment' });
 * const { label } = await pipeline.predict('A lovely town.');
 */
export class Pipeline<Name extends TextTask = TextTask> extends BasePipeline<Name> {
  /** `task` is the model's own by default, and `maxQueue` 4096. */
  static create<Name extends TextTask>(options: PipelineOptions & { task: Name }): Promise<Pipeline<Name>>;
  static create(options: PipelineOptions & { task?: string }): Promise<Pipeline>;
  static create(options: PipelineOptions & { task?: string }): Promise<Pipeline> {
    return createPipeline(options, async (task) => {
      const runner = await openRuntimeFolder(options.modelPath, task, options.threads);
      return new Pipeline(runner.task, runner, options.maxQueue ?? DEFAULT_QUEUE);
    });
  }
}
