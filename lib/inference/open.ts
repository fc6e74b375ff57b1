import { InputError } from '../common/errors.js';
import { fetchModel } from '../hub/locate.js';
import type { ModelSource } from '../runtime/format/open.js';
import type { ImagePipeline } from '../runtime/images/image-pipeline.js';
import type { LoadOptions } from '../runtime/load-options.js';
import { openForTask } from '../runtime/open-stored.js';
import type { TaskRunner } from '../runtime/runner.js';
import { openImageModel } from './image-runner.js';
import { openRunner } from './runner.js';
import { isRuntimeModel } from './runtime-locations.js';

/** Opens any model for a Pipeline: an export for the runtime or for ONNX Runtime, a checkpoint, or a hub id. */
export async function openAnyModel(
  source: ModelSource,
  options: LoadOptions & { task?: string },
): Promise<ImagePipeline | TaskRunner> {
  const { task, threads, maxQueue = Infinity } = options;
  if (typeof source !== 'string' || isRuntimeModel(source)) {
    return openForTask(source, { ...options, maxQueue });
  }
  const location = await fetchModel(source);
  if (isRuntimeModel(location)) return openForTask(location, { ...options, maxQueue });
  if (options.backend === 'wasm') {
    throw new InputError(
      `WebAssembly runs only exported models. Write one with \`sparsetorch export ${source} --format runtime\`.`,
    );
  }
  const images = await openImageModel(location, { modelPath: source, task, threads, maxQueue });
  return images ?? openRunner(source, task, threads, location);
}
