import { Executor } from './engine/executor.js';
import { inputShapeIn } from './format/config.js';
import { type ModelSource, openStoredModel } from './format/open.js';
import { type ImagePipeline, isImageTask, storedImagePipeline } from './images/image-pipeline.js';
import { storedRunner, type TaskRunner } from './runner.js';
import { canonicalTask } from './tasks/registry.js';

/** Loads an exported model for the task that is asked for, or else for its own. */
export async function openForTask(
  source: ModelSource,
  { task, threads, maxQueue }: { task?: string; threads?: number; maxQueue: number },
): Promise<ImagePipeline | TaskRunner> {
  const wanted = task === undefined || isImageTask(task) ? undefined : canonicalTask(task);
  const model = await openStoredModel(source);
  // First, since this checks the checksum of all that is read below.
  const executor = await Executor.load(model, threads);
  try {
    const config = await model.config();
    const isForImages = isImageTask(task) || (task === undefined && inputShapeIn(config) !== undefined);
    if (isForImages) return storedImagePipeline(model.name, config, executor, maxQueue);
    return await storedRunner(model, config, executor, wanted);
  } catch (error) {
    await executor.close();
    throw error;
  }
}
