import type { Backend } from '../engine/engine.js';
import type { Executor } from '../engine/executor.js';
import { Gate } from '../engine/gate.js';
import { type Config, labelsOf } from '../format/config.js';
import { isForText, type Signature } from '../format/signature.js';
import { host } from '../hosts/current.js';
import { type ImageInternals, INTERNALS } from '../internals.js';
import { InputError } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { asText, checkOptions, toList } from '../support/objects.js';
import { scoresOf } from '../tasks/scores.js';
import { type ImageProcessing, prepareImage, processingOf } from './processing.js';
import { checkedImage, copyOf, type ImageSource } from './sources.js';

/** The name of the task. */
export const IMAGE_TASK = 'image-classification';

/** So many images are decoded and in the model at once. */
const IMAGES_AT_ONCE = 16;

/** The likeliest class with its probability, and the likeliest few, best first. */
export interface ImageClassification {
  label: string;
  score: number;
  top: { label: string; score: number }[];
}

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

/** True for the task's name, in any case and with `-` or `_`. */
export const isImageTask = (task: unknown): boolean =>
  typeof task === 'string' && /^image[-_]classification$/i.test(task);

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
      classify: (bytes, topK, mostPixels, signal) => this.classify(bytes, topK, signal, mostPixels),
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

  private async classify(
    image: ImageSource,
    topK: number,
    signal: AbortSignal | undefined,
    mostPixels?: number,
  ): Promise<ImageClassification> {
    signal?.throwIfAborted();
    const pixels = await prepareImage(image, this.processing, { signal, mostPixels });
    const ranked = scoresOf(await this.engine.run(pixels, signal), this.config)
      .map((score, index) => ({ label: this.labelOf(index), score }))
      .sort((a, b) => b.score - a.score);
    return { ...ranked[0], top: ranked.slice(0, topK) };
  }

  /** One result for one image; an array of them for an array. */
  predict(image: ImageSource, options?: ImageOptions): Promise<ImageClassification>;
  predict(images: readonly ImageSource[], options?: ImageOptions): Promise<ImageClassification[]>;
  async predict(given: unknown, options?: ImageOptions): Promise<unknown> {
    // `files.map(predict)` passes an index here.
    if (typeof options === 'object') checkOptions('predict', options, ['topK', 'signal']);
    const topK = checkPositiveInteger('topK', options?.topK ?? 5);
    const images = toList(given).map(checkedImage).map(copyOf);
    const signal = options?.signal;
    const results: ImageClassification[] = [];
    await this.gate.pass(signal, async () => {
      for (let start = 0; start < images.length; start += IMAGES_AT_ONCE) {
        const some = images.slice(start, start + IMAGES_AT_ONCE);
        results.push(...(await Promise.all(some.map((image) => this.classify(image, topK, signal)))));
      }
    });
    return Array.isArray(given) ? results : results[0];
  }

  /** Answers the calls that it has accepted, and then frees the memory and the threads. */
  close(): Promise<void> {
    return this.gate.close(() => this.engine.close());
  }
}

/** Refuses a config that says its model gives features, and no classes. */
export function checkClassifies({ architectures }: Config, source: string): void {
  if (Array.isArray(architectures) && /^(ViT|Dinov2|ResNet)Model$/.test(asText(architectures[0] ?? ''))) {
    throw new InputError(
      `${source} has no head for ${IMAGE_TASK}. Fine-tune it first; its features come from models.fromPretrained, or Model.load.`,
    );
  }
}

/** A stored classifier of images, loaded by `executor`, as a pipeline. */
export function storedImagePipeline(
  name: string,
  config: Config,
  executor: Executor,
  maxQueue: number,
): ImagePipeline {
  checkClassifies(config, name);
  const shape = imageShapeIn(executor.signature);
  if (shape) return new ImagePipeline(engineOf(executor, shape), config, maxQueue);
  throw new InputError(
    `${name} holds no classifier of images. Run it with Model.load, or ask for its own task.`,
  );
}
