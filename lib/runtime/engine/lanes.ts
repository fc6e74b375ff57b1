// Decides when a model's requests run. All models take turns on the cores, and short calls pass long ones.
import { host } from '../hosts/current.js';
import { range, sum } from '../support/numbers.js';
import { Semaphore } from '../support/semaphore.js';
import { type Batching, BatchQueue } from './batch-queue.js';
import type { Request } from './batches.js';

/** Longer batches gain next to no speed, and aborted or newer calls would wait for them. */
const BATCH_MILLISECONDS = 100;
/** A call is short up to the first, and is worth passing from the second. */
const TOKENS = { short: 64, long: 400 };
/** With more short calls waiting than this, one thread is too little for them. */
const MOST_PASSING = 8;
/** Calls that pass get this share of the threads' time, unless they would then wait for longer than this. */
const PASSING = { share: 0.05, milliseconds: 12 };

/**
 * A crowd of short calls, with so many for each thread, gets a queue for each. Its server's own work then holds up one
 * thread, and not all that wait for it. Node runs four batches at once at most, and needs one of those for itself.
 */
const CROWD = { callsForEachThread: 6, mostThreads: 3 };

/** Whether a batch takes all its model's threads; or one; or one beside a batch that has them all. */
export type Placing = 'shared' | 'alone' | 'passing';

/** Of all models together. */
let cores: Semaphore | undefined;
let longCalls = 0;

/** What runs a model's requests. */
export interface Running {
  run: (requests: Request[], placing: Placing) => Promise<Float32Array[][]>;
  shareOf: (request: Request) => number;
  /** How many of the process's shared threads a batch takes. 0 for a model that uses none of them. */
  threads: number;
}

/** A queue for batches on all of a model's threads, and one in which short calls pass those on a thread of their own. */
export class Lanes {
  private readonly main: BatchQueue<Request, Float32Array[]>;
  private readonly passing: BatchQueue<Request, Float32Array[]>;
  private readonly crowd: { queue: BatchQueue<Request, Float32Array[]>; calls: number }[];
  private shorterCalls = 0;
  /** When the next batch may pass, on the clock of `performance.now`. */
  private nextPassing = 0;

  constructor(private readonly running: Running) {
    const { run, shareOf, threads } = running;
    cores ??= new Semaphore(host.usableCores());
    const shared = cores;
    this.main = new BatchQueue({
      run: (requests) => run(requests, 'shared'),
      shareOf,
      milliseconds: BATCH_MILLISECONDS,
      inTurn: threads > 0 ? (work) => shared.hold(threads, work) : undefined,
    });
    const alone: Batching<Request, Float32Array[]> = {
      run: (requests) => run(requests, 'alone'),
      shareOf,
      milliseconds: BATCH_MILLISECONDS,
      inTurn: (work) => shared.hold(1, work),
    };
    const hasCrowd = threads > 1 && threads <= CROWD.mostThreads;
    this.crowd = range(hasCrowd ? threads : 0).map(() => ({ queue: new BatchQueue(alone), calls: 0 }));
    this.passing = new BatchQueue({
      run: (requests) => run(requests, 'passing'),
      shareOf,
      inTurn: (work) => this.paced(work),
    });
  }

  /** A caller that sends one short call after another would otherwise take a whole core from the long one. */
  private async paced(work: () => Promise<void>): Promise<void> {
    const wait = Math.floor(this.nextPassing - performance.now());
    // The batch may run on this thread, so the event loop always gets a turn first.
    await (wait > 0 ? new Promise((resolve) => setTimeout(resolve, wait)) : host.yieldToEventLoop());
    const start = performance.now();
    await work();
    const period = (performance.now() - start) / (PASSING.share * this.running.threads);
    this.nextPassing = start + Math.min(PASSING.milliseconds, period);
  }

  private async addShorter(requests: Request[], signal: AbortSignal | undefined): Promise<Float32Array[][]> {
    const isCrowded = longCalls === 0 && this.shorterCalls >= CROWD.callsForEachThread * this.crowd.length;
    const lane = isCrowded ? this.crowd.toSorted((a, b) => a.calls - b.calls).at(0) : undefined;
    this.shorterCalls++;
    if (lane) lane.calls++;
    try {
      return await (lane?.queue ?? this.main).add(requests, signal);
    } finally {
      this.shorterCalls--;
      if (lane) lane.calls--;
    }
  }

  async add(requests: Request[], signal: AbortSignal | undefined): Promise<Float32Array[][]> {
    if (this.running.threads === 0) return this.main.add(requests, signal);
    const tokens = sum(requests.map(({ tokenCount }) => tokenCount || Infinity));
    const passes = longCalls > 0 && tokens <= TOKENS.short && this.passing.length < MOST_PASSING;
    if (passes) return this.passing.add(requests, signal);
    if (tokens < TOKENS.long) return this.addShorter(requests, signal);
    longCalls++;
    try {
      return await this.main.add(requests, signal);
    } finally {
      longCalls--;
    }
  }

  /** Resolves when nothing waits. */
  async drained(): Promise<void> {
    await Promise.all(
      [this.main, this.passing, ...this.crowd.map(({ queue }) => queue)].map((queue) => queue.drained()),
    );
  }
}
