/** A request that waits for its turn. */
interface Waiting<Request, Result> {
  request: Request;
  signal: AbortSignal | undefined;
  resolve: (result: Result) => void;
  reject: (error: unknown) => void;
}

/** Runs one batch at a time. Requests that arrive meanwhile go together in the next. */
export class BatchQueue<Request, Result> {
  private readonly waiting: Waiting<Request, Result>[] = [];
  private running: Promise<void> | undefined;

  /** `shareOf` says how much of a full batch a request is. */
  constructor(
    private readonly run: (requests: Request[]) => Promise<Result[]>,
    private readonly shareOf: (request: Request) => number,
  ) {}

  add(request: Request, signal?: AbortSignal): Promise<Result> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ request, signal, resolve, reject });
      this.running ??= this.serve();
    });
  }

  /** Resolves when nothing waits. */
  async drained(): Promise<void> {
    await this.running;
  }

  private async serve(): Promise<void> {
    // Lets the caller add the rest of its requests.
    await Promise.resolve();
    while (this.waiting.length > 0) await this.runBatch(this.nextBatch());
    this.running = undefined;
  }

  private nextBatch(): Waiting<Request, Result>[] {
    let room = 1;
    let count = 0;
    while (count < this.waiting.length && room > 0) room -= this.shareOf(this.waiting[count++].request);
    const taken = this.waiting.splice(0, count);
    for (const { signal, reject } of taken) if (signal?.aborted) reject(signal.reason);
    return taken.filter(({ signal }) => !signal?.aborted);
  }

  private async runBatch(batch: Waiting<Request, Result>[]): Promise<void> {
    if (batch.length === 0) return;
    try {
      const results = await this.run(batch.map(({ request }) => request));
      for (const [index, { resolve }] of batch.entries()) resolve(results[index]);
    } catch (error) {
      if (batch.length === 1) return batch[0].reject(error);
      // One caller's bad input must not fail the others.
      for (const one of batch) await this.runBatch([one]);
    }
  }
}
