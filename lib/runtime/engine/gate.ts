import { describeValue, InputError } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';

/** The unanswered calls that the runtime allows, unless told otherwise. */
export const DEFAULT_QUEUE = 4096;

/** A Pipeline or a Model has as many unanswered calls as it may. A server would answer 503. */
export class QueueFullError extends Error {
  override name: string = 'QueueFullError';
}

function untilAborted<Result>(work: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Bounds the calls that are unanswered, and rejects one as soon as it is aborted. */
export class Gate {
  private unanswered = 0;

  constructor(private readonly maxQueue: number) {
    if (maxQueue !== Infinity) checkPositiveInteger('maxQueue', maxQueue);
  }

  async pass<Result>(signal: AbortSignal | undefined, start: () => Promise<Result>): Promise<Result> {
    if (signal !== undefined && !(signal instanceof AbortSignal)) {
      throw new InputError(`signal must be an AbortSignal, but got ${describeValue(signal)}.`);
    }
    signal?.throwIfAborted();
    if (this.unanswered >= this.maxQueue) {
      throw new QueueFullError(
        `The queue is full, with ${this.unanswered} calls. Try again later, pass many inputs in one call, or raise maxQueue.`,
      );
    }
    this.unanswered++;
    try {
      return await (signal ? untilAborted(start(), signal) : start());
    } finally {
      this.unanswered--;
    }
  }
}
