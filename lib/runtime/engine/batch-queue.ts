/** The requests of one caller. */
interface Call<Request, Result> {
  requests: readonly Request[];
  results: Result[];
  /** How many of them have been put into batches, and how many are answered. */
  taken: number;
  answered: number;
  hasFailed: boolean;
  signal: AbortSignal | undefined;
  resolve: (results: Result[]) => void;
  reject: (error: unknown) => void;
}

/** One request in a batch. */
interface Taken<Request, Result> {
  call: Call<Request, Result>;
  index: number;
}

/** How a queue's batches are made and run. */
export interface Batching<Request, Result> {
  run: (requests: Request[]) => Promise<Result[]>;
  /** How much of a full batch a request is. */
  shareOf: (request: Request) => number;
  /** Batches are kept so small that one takes about this long. */
  milliseconds?: number;
  /** Calls `work` when the next batch may be made. */
  inTurn?: (work: () => Promise<void>) => Promise<void>;
}

/** Runs one batch at a time. Each takes a request from every waiting call in turn, so a long call holds up no other. */
export class BatchQueue<Request, Result> {
  private readonly waiting: Call<Request, Result>[] = [];
  private running: Promise<void> | undefined;
  /** The share of a full batch that there is time for. Until that is known, it is a careful guess. */
  private room: number;

  constructor(private readonly batching: Batching<Request, Result>) {
    this.room = batching.milliseconds ? 1 / 16 : 1;
  }

  /** How many calls have requests that no batch has taken yet. */
  get length(): number {
    return this.waiting.length;
  }

  add(requests: readonly Request[], signal?: AbortSignal): Promise<Result[]> {
    if (requests.length === 0) return Promise.resolve([]);
    return new Promise((resolve, reject) => {
      const results = new Array<Result>(requests.length);
      this.waiting.push({
        requests,
        results,
        taken: 0,
        answered: 0,
        hasFailed: false,
        signal,
        resolve,
        reject,
      });
      this.running ??= this.serve();
    });
  }

  /** Resolves when nothing waits. */
  async drained(): Promise<void> {
    await this.running;
  }

  private async serve(): Promise<void> {
    const { inTurn = (work) => work() } = this.batching;
    // Lets other calls of this moment join the first batch.
    await Promise.resolve();
    while (this.waiting.length > 0) await inTurn(() => this.runNext());
    this.running = undefined;
  }

  private async runNext(): Promise<void> {
    const { shareOf, milliseconds } = this.batching;
    const batch: Taken<Request, Result>[] = [];
    let share = 0;
    while (share < this.room && this.waiting.length > 0) {
      const call = this.waiting.shift() as Call<Request, Result>;
      if (call.signal?.aborted) call.reject(call.signal.reason);
      if (call.signal?.aborted || call.hasFailed) continue;
      share += shareOf(call.requests[call.taken]);
      batch.push({ call, index: call.taken++ });
      if (call.taken < call.requests.length) this.waiting.push(call);
    }
    if (batch.length === 0) return;
    const isFull = share >= this.room;
    const start = performance.now();
    await this.runBatch(batch);
    if (milliseconds && isFull) {
      this.room = Math.min(1, (share * milliseconds) / (performance.now() - start) || 1);
    }
  }

  private async runBatch(batch: Taken<Request, Result>[]): Promise<void> {
    try {
      const results = await this.batching.run(batch.map(({ call, index }) => call.requests[index]));
      for (const [at, { call, index }] of batch.entries()) {
        call.results[index] = results[at];
        if (++call.answered === call.requests.length) call.resolve(call.results);
      }
    } catch (error) {
      if (batch.length === 1) {
        batch[0].call.hasFailed = true;
        return batch[0].call.reject(error);
      }
      // One caller's bad input must not fail the others.
      for (const one of batch) if (!one.call.hasFailed) await this.runBatch([one]);
    }
  }
}
