import { type Backend, checkBackend } from './engine/engine.js';
import type { OnProgress } from './format/download.js';
import { describeValue, InputError } from './support/errors.js';
import { checkPositiveInteger } from './support/numbers.js';

/** The options that `Pipeline.create` and `Model.load` both take. */
export interface LoadOptions {
  /** By default every core that the process may use, and for WebAssembly four at most. */
  threads?: number;
  /** How many calls may be unanswered before the next is refused. */
  maxQueue?: number;
  /** The same for the tokens of those calls, as estimated from their texts' lengths. By default there is no limit. */
  maxQueueTokens?: number;
  /** Insists on one engine. By default the native one runs where it can, and WebAssembly elsewhere. */
  backend?: Backend;
  /** Is called as a model downloads. */
  onProgress?: OnProgress;
}

/** The keys of `LoadOptions`. */
export const LOAD_OPTIONS = ['threads', 'maxQueue', 'maxQueueTokens', 'backend', 'onProgress'];

/** Checks those that nothing later does. */
export function checkLoadOptions({ backend, onProgress, maxQueueTokens = Infinity }: LoadOptions): void {
  if (maxQueueTokens !== Infinity) checkPositiveInteger('maxQueueTokens', maxQueueTokens);
  checkBackend('backend', backend);
  if (onProgress !== undefined && typeof onProgress !== 'function') {
    throw new InputError(`onProgress must be a function, but got ${describeValue(onProgress)}.`);
  }
}
