import { describeValue, InputError } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';

/** What may be unanswered at a time. */
export interface QueueLimits {
  maxQueue: number;
  maxQueueTokens?: number;
}

/** The unanswered calls that the runtime allows, unless told otherwise. */
export const DEFAULT_QUEUE = 4096;

/** A Pipeline or a Model has as much unanswered work as it may. A server would answer 429. */
export class QueueFullError extends Error {
  override name: string = 'QueueFullError';
}

/** For a call after `close`. */
export const closedModel = (): InputError => new InputError('The model has been closed. Load it again.');

function untilAborted<Result>(work: Promise<Result>, signal: AbortSignal): Promise<Result> {
  return new Promise((resolve, reject) => {
    const abort = (): void => reject(signal.reason as Error);
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/** Bounds the work that is unanswered, and rejects a call as soon as it is aborted. */
export class Gate {
  calls: number = 0;
  tokens: number = 0;
  readonly limits: Required<QueueLimits>;
  private closing: Promise<void> | undefined;
  private onEmpty: (() => void) | undefined;

  constructor({ maxQueue, maxQueueTokens = Infinity }: QueueLimits) {
    this.limits = { maxQueue, maxQueueTokens };
    for (const [name, limit] of Object.entries(this.limits)) {
      if (limit !== Infinity) checkPositiveInteger(name, limit);
    }
  }

  get isClosed(): boolean {
    return this.closing !== undefined;
  }

  get isFull(): boolean {
    return this.calls >= this.limits.maxQueue;
  }

  private checkRoomFor(tokens: number): void {
    if (this.isFull) {
      throw new QueueFullError(
        `The queue is full, with ${this.calls} calls. Try again later, pass many inputs in one call, or raise maxQueue.`,
      );
    }
    if (this.tokens + tokens > this.limits.maxQueueTokens) {
      throw new QueueFullError(
        `The queue is full, with about ${this.tokens} tokens. Try again later, or raise maxQueueTokens.`,
      );
    }
  }

  /** A call counts for a third of the limit at most, so that any call can run, and a long one keeps no other out. */
  async pass<Result>(
    signal: AbortSignal | undefined,
    start: () => Promise<Result>,
    tokens: number = 0,
  ): Promise<Result> {
    if (signal !== undefined && !(signal instanceof AbortSignal)) {
      throw new InputError(`signal must be an AbortSignal, but got ${describeValue(signal)}.`);
    }
    signal?.throwIfAborted();
    if (this.closing) throw closedModel();
    const counted = Math.ceil(Math.min(tokens, this.limits.maxQueueTokens / 3));
    this.checkRoomFor(counted);
    this.calls++;
    this.tokens += counted;
    try {
      return await (signal ? untilAborted(start(), signal) : start());
    } finally {
      this.tokens -= counted;
      if (--this.calls === 0) this.onEmpty?.();
    }
  }

  /** Refuses new calls, waits for those that it has let in, and then calls `free`. */
  close(free: () => Promise<void>): Promise<void> {
    this.closing ??= new Promise<void>((resolve) => {
      this.onEmpty = resolve;
      if (this.calls === 0) resolve();
    }).then(free);
    return this.closing;
  }
}
