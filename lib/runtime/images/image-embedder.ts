import type { Backend } from '../engine/engine.js';
import { checkOptions } from '../support/objects.js';
import { unitVector } from '../vectors/packing.js';
import type { ImagePipeline } from './image-pipeline.js';
import { embedsImages, IMAGE_EMBEDDING_TASK, isImageEmbeddingTask } from './image-tasks.js';
import type { ImageSource } from './sources.js';

/** `normalize` scales each vector to a length of 1. */
export interface ImageEmbeddingOptions {
  normalize?: boolean;
  signal?: AbortSignal;
}

/** What `Pipeline.create` gives for an embedder of images. It prepares each image as the model was trained. */
export class ImageEmbedder {
  readonly task = IMAGE_EMBEDDING_TASK;

  /** @internal */
  constructor(private readonly images: ImagePipeline) {}

  /** Which engine runs the model. */
  get backend(): Backend {
    return this.images.backend;
  }

  /** One vector for one image; an array of them for an array. */
  predict(image: ImageSource, options?: ImageEmbeddingOptions): Promise<Float32Array>;
  predict(images: readonly ImageSource[], options?: ImageEmbeddingOptions): Promise<Float32Array[]>;
  async predict(given: unknown, options?: ImageEmbeddingOptions): Promise<unknown> {
    if (typeof options === 'object') checkOptions('predict', options, ['normalize', 'signal']);
    return this.images.answer(given, options?.signal, (values) =>
      options?.normalize ? unitVector(values) : values.slice(),
    );
  }

  /** Answers the calls that it has accepted, and then frees the memory and the threads. */
  close(): Promise<void> {
    return this.images.close();
  }
}

/** An embedder if that is asked for or is the model's own task, and otherwise the classifier as it is. */
export function forImageTask(images: ImagePipeline, task: unknown): ImagePipeline | ImageEmbedder {
  return isImageEmbeddingTask(task) || embedsImages(images.config) ? new ImageEmbedder(images) : images;
}
