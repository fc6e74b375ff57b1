// What the server and the adapters use of a Pipeline. They are bundled apart from it, so the key is a registered symbol.
import type { Gate } from './engine/gate.js';
import type { ImageClassification } from './images/classification.js';
import { isImageEmbeddingTask } from './images/image-tasks.js';
import type { TaskRunner } from './runner.js';
import { describeValue, InputError, memberOf } from './support/errors.js';
import type { TextTask } from './tasks/registry.js';
import type { Runner, TaskOptions } from './tasks/task.js';

/** The key under which a Pipeline has them. */
export const INTERNALS: unique symbol = Symbol.for('sparsetorch.pipeline');

/** What one call changes of its runner, and what it is told. */
export interface Adjustments extends Partial<Pick<Runner, 'config' | 'tokenizer' | 'onCut'>> {
  /** Gets the length of each sequence that the model is given. */
  onTokens?: (count: number) => void;
}

/** Of any Pipeline. */
interface Shared {
  gate: Gate;
  yieldToEventLoop: () => Promise<void>;
}

/** Of a Pipeline for text. */
export interface TextInternals extends Shared {
  runner: TaskRunner;
  dimensions: number | undefined;
  predict(
    task: TextTask,
    inputs: readonly unknown[],
    options: TaskOptions & { signal?: AbortSignal },
    adjustments: Adjustments,
  ): Promise<unknown[]>;
}

/** Of a Pipeline for images. Its caller passes the gate. */
export interface ImageInternals extends Shared {
  classify(
    bytes: Uint8Array,
    topK: number,
    mostPixels: number,
    signal?: AbortSignal,
  ): Promise<ImageClassification>;
}

/** Refuses anything but an open Pipeline. `what` starts the message. */
export function internalsOf(what: string, pipeline: unknown): TextInternals | ImageInternals {
  const internals = memberOf(pipeline, INTERNALS);
  if (internals) return internals as TextInternals | ImageInternals;
  if (isImageEmbeddingTask(memberOf(pipeline, 'task'))) {
    throw new InputError(`${what} has no route for an embedder of images. Call its Pipeline yourself.`);
  }
  throw new InputError(`${what} takes what Pipeline.create gives, but got ${describeValue(pipeline)}.`);
}
