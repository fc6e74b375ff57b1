import { Executor } from './engine/executor.js';
import { inputShapeIn } from './format/config.js';
import { type ModelSource, openStoredModel } from './format/open.js';
import { isForText } from './format/signature.js';
import { host } from './hosts/current.js';
import {
  checkImageTask,
  type ImagePipeline,
  isImageTask,
  storedImagePipeline,
} from './images/image-pipeline.js';
import type { LoadOptions } from './load-options.js';
import { chooseTask, runnerOf, type TaskRunner } from './runner.js';
import { InputError } from './support/errors.js';
import { canonicalTask, servedTaskOf } from './tasks/registry.js';

/** Loads an exported model for the task that is asked for, or else for its own. */
export async function openForTask(
  source: ModelSource,
  { task, threads, maxQueue, backend, onProgress }: LoadOptions & { task?: string; maxQueue: number },
): Promise<ImagePipeline | TaskRunner> {
  const wanted = task === undefined || isImageTask(task) ? undefined : canonicalTask(task);
  // The engine is made ready while the model downloads.
  const [model] = await Promise.all([openStoredModel(source, onProgress), host.engine(backend)]);
  const loading = Executor.load(model, threads, backend);
  // The tokenizer is made while another thread packs the weights. A wrong checksum is reported first.
  const tokenizing = isForText(model.signature)
    ? host.yieldToEventLoop().then(() => model.tokenizer())
    : undefined;
  await Promise.allSettled([loading, tokenizing]);
  const executor = await loading;
  try {
    const config = await model.config();
    const isForImages = isImageTask(task) || (task === undefined && inputShapeIn(config) !== undefined);
    checkImageTask(config, task, model.name);
    if (isForImages) return storedImagePipeline(model.name, config, executor, maxQueue);
    if (!tokenizing) {
      throw new InputError(
        `${model.name} holds a model that takes arrays, not text. Run it with Model.load.`,
      );
    }
    return runnerOf(executor, chooseTask(servedTaskOf(config), model.name, wanted), config, await tokenizing);
  } catch (error) {
    await executor.close();
    throw error;
  }
}
