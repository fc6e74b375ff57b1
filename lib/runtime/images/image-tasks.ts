// The two things that a model of images can be for.
import type { Config } from '../format/config.js';
import { asText } from '../support/objects.js';

/** The name of the task that gives a vector for each image. */
export const IMAGE_EMBEDDING_TASK = 'image-feature-extraction';

/** True for that name, in any case and with `-` or `_`. */
export const isImageEmbeddingTask = (task: unknown): boolean =>
  typeof task === 'string' && /^image[-_]feature[-_]extraction$/i.test(task);

/** True for a config that says its model gives features, and no classes. */
export function embedsImages({ architectures, sparsetorch_task: task }: Config): boolean {
  const name = Array.isArray(architectures) ? asText(architectures[0] ?? '') : '';
  return task === IMAGE_EMBEDDING_TASK || /^(ViT|Dinov2|ResNet)Model$/.test(name);
}
