import type { Backend } from '../engine/engine.js';
import type { Executor } from '../engine/executor.js';
import { Gate } from '../engine/gate.js';
import { type Config, labelsOf } from '../format/config.js';
import { isForText, type Signature } from '../format/signature.js';
import { host } from '../hosts/current.js';
import { type ImageInternals, INTERNALS } from '../internals.js';
import { InputError } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { checkOptions, toList } from '../support/objects.js';
import { isUnsure } from '../tasks/certainty.js';
import { scoresOf } from '../tasks/scores.js';
import { embedsImages, IMAGE_EMBEDDING_TASK, isImageEmbeddingTask } from './image-tasks.js';
import { type ImageProcessing, prepareImage, processingOf } from './processing.js';
import { checkedImage, copyOf, type ImageSource } from './sources.js';
import type { ImageClassification } from './classification.js';

export type { ImageClassification };

/** The name of the task. */
export const IMAGE_TASK = 'image-classification';

/** So many images are decoded and in the model at once. */
const IMAGES_AT_ONCE = 16;

/** `top` has 5 classes by default. */
export interface ImageOptions {
  topK?: number;
  signal?: AbortSignal;
}

/** What computes one image's logits. */
export interface ImageEngine {
  /** `[channels, height, width]`. */
  shape: readonly number[];
  /** Absent where the runtime's engine is not what runs it. */
  backend?: Backend;
  run(pixels: Float32Array, signal?: AbortSignal): Promise<Float32Array>;
  close(): Promise<void>;
}

/** The task for images that has this name, in any case and with `-` or `_`. */
export function imageTaskOf(task: unknown): string | undefined {
  if (isImageEmbeddingTask(task)) return IMAGE_EMBEDDING_TASK;
  return typeof task === 'string' && /^image[-_]classification$/i.test(task) ? IMAGE_TASK : undefined;
}

/** True for the name of either. */
export const isImageTask = (task: unknown): boolean => imageTaskOf(task) !== undefined;

/** The shape of the images that a program classifies, if it does. */
export function imageShapeIn(signature: Signature): number[] | undefined {
  if (isForText(signature) || signature.inputs.length !== 1 || signature.outputs[0].shape.length !== 1) {
    return undefined;
  }
  const [{ shape }] = signature.inputs;
  return shape.length === 3 && [1, 3].includes(shape[0]) ? shape : undefined;
}

/** A loaded program as an engine. Concurrent calls are batched together. */
export function engineOf(executor: Executor, shape: readonly number[]): ImageEngine {
  return {
    shape,
    backend: executor.backend,
    run: async (pixels, signal) => (await executor.runArrays(1, [pixels], signal))[0],
    close: () => executor.close(),
  };
}

/**
 * What `Pipeline.create` gives for an image classifier. It prepares each image as the model was trained.
 *
 * @example
 * ```ts
 * import { Pipeline } from 'sparsetorch/runtime';
 *
 * const pipeline = await Pipeline.create({ task: 'image-classification', modelPath: 'served-images' });
 * const { label, top } = await pipeline.predict('photo.jpg');
 * ```
 */
export class ImagePipeline {
  readonly task = IMAGE_TASK;
  private readonly processing: ImageProcessing;
  private readonly labels: string[];
  private readonly gate: Gate;

  /** @internal */
  constructor(
    /** @internal */
    readonly engine: ImageEngine,
    /** @internal */
    readonly config: Config,
    maxQueue: number,
  ) {
    this.processing = processingOf(config, engine.shape);
    this.labels = config.id2label ? labelsOf(config) : [];
    this.gate = new Gate({ maxQueue });
  }

  /** @internal */
  get [INTERNALS](): ImageInternals {
    return {
      gate: this.gate,
      yieldToEventLoop: host.yieldToEventLoop.bind(host),
      classify: async (bytes, topK, mostPixels, signal) =>
        this.classesOf(await this.outputsOf(bytes, signal, mostPixels), topK),
    };
  }

  /** Which engine runs the model. */
  get backend(): Backend {
    return this.engine.backend ?? 'native';
  }

  /** @internal */
  labelOf(index: number): string {
    return this.labels.at(index) ?? `LABEL_${index}`;
  }

  private async outputsOf(
    image: ImageSource,
    signal: AbortSignal | undefined,
    mostPixels?: number,
  ): Promise<Float32Array> {
    signal?.throwIfAborted();
    const { backend } = this.engine;
    return this.engine.run(
      await prepareImage(image, this.processing, { signal, mostPixels, backend }),
      signal,
    );
  }

  private classesOf(logits: Float32Array, topK: number): ImageClassification {
    const scores = scoresOf(logits, this.config);
    const ranked = scores
      .map((score, index) => ({ label: this.labelOf(index), score }))
      .sort((a, b) => b.score - a.score);
    const answer = { ...ranked[0], top: ranked.slice(0, topK) };
    const unsure = isUnsure(logits, scores, this.config);
    return unsure === undefined ? answer : { ...answer, unsure };
  }

  /** @internal What `finish` makes of the outputs for an image, or for each of an array. */
  async answer(
    given: unknown,
    signal: AbortSignal | undefined,
    finish: (outputs: Float32Array) => unknown,
  ): Promise<unknown> {
    const images = toList(given).map(checkedImage).map(copyOf);
    const results = new Array<unknown>(images.length);
    let next = 0;
    // Some images are decoded while others are in the model.
    const takeImages = async (): Promise<void> => {
      for (let at = next++; at < images.length; at = next++) {
        try {
          results[at] = finish(await this.outputsOf(images[at], signal));
        } catch (error) {
          next = images.length;
          throw error;
        }
      }
    };
    await this.gate.pass(signal, () => Promise.all(images.slice(0, IMAGES_AT_ONCE).map(takeImages)));
    return Array.isArray(given) ? results : results[0];
  }

  /** One result for one image; an array of them for an array. */
  predict(image: ImageSource, options?: ImageOptions): Promise<ImageClassification>;
  predict(images: readonly ImageSource[], options?: ImageOptions): Promise<ImageClassification[]>;
  async predict(given: unknown, options?: ImageOptions): Promise<unknown> {
    // `files.map(predict)` passes an index here.
    if (typeof options === 'object') checkOptions('predict', options, ['topK', 'signal']);
    const topK = checkPositiveInteger('topK', options?.topK ?? 5);
    return this.answer(given, options?.signal, (logits) => this.classesOf(logits, topK));
  }

  /** Answers the calls that it has accepted, and then frees the memory and the threads. */
  close(): Promise<void> {
    return this.gate.close(() => this.engine.close());
  }
}

/** Refuses to classify with a model whose config says that it gives features. */
export function checkImageTask(config: Config, task: unknown, source: string): void {
  if (imageTaskOf(task) !== IMAGE_TASK || !embedsImages(config)) return;
  throw new InputError(
    `${source} has no head for ${IMAGE_TASK}. Leave the task out to embed images with it, or fine-tune it first.`,
  );
}

/** A stored classifier of images, loaded by `executor`, as a pipeline. */
export function storedImagePipeline(
  name: string,
  config: Config,
  executor: Executor,
  maxQueue: number,
): ImagePipeline {
  const shape = imageShapeIn(executor.signature);
  if (shape) return new ImagePipeline(engineOf(executor, shape), config, maxQueue);
  throw new InputError(
    `${name} holds no classifier of images. Run it with Model.load, or ask for its own task.`,
  );
}
