// One model in several workers. They share no memory, so a page needs no special headers.
import type { EngineBatch, EngineDescription } from '../engine/engine.js';
import { messageOf } from '../support/errors.js';
import type { WasmLoad } from './instance.js';
import { piecesOf } from './pieces.js';
import type { WorkerClient } from './worker-client.js';

/** What a pool needs, to start more workers. */
export interface Hiring {
  /** With the file, which is let go when the last worker has it. */
  load: WasmLoad;
  start(): Promise<WorkerClient>;
  warn(message: string): void;
}

/** Workers that are all stopped together, even one that is still starting. */
export class Crew {
  readonly ready: WorkerClient[] = [];
  private readonly started: WorkerClient[] = [];
  isStopped: boolean = false;

  own(worker: WorkerClient): void {
    this.started.push(worker);
    if (this.isStopped) worker.stop();
  }

  stop(): void {
    this.isStopped = true;
    for (const worker of this.started) worker.stop();
  }
}

/** Each worker holds all the weights, so only the first is started before a batch is large enough to share. */
export class WorkerPool {
  private readonly threads: number;
  private hiring: Hiring | undefined;
  /** Told of a worker that has become ready. */
  private readonly runs = new Set<(worker: WorkerClient) => void>();

  constructor(
    readonly crew: Crew,
    private readonly model: EngineDescription,
    hiring: Hiring,
  ) {
    this.threads = hiring.load.options.threads;
    if (this.threads > 1) this.hiring = hiring;
  }

  private async hire(hiring: Hiring): Promise<void> {
    const { crew } = this;
    const { module, options } = hiring.load;
    let { file } = hiring.load;
    try {
      while (crew.ready.length < this.threads && !crew.isStopped) {
        const worker = await hiring.start();
        crew.own(worker);
        // The first worker has checked these very bytes.
        ({ file } = await worker.load({ module, file, options: { ...options, skipsChecksum: true } }));
        crew.ready.push(worker);
        for (const join of this.runs) join(worker);
      }
    } catch (error) {
      if (crew.isStopped) return;
      hiring.warn(`Only ${crew.ready.length} of ${this.threads} workers could start: ${messageOf(error)}.`);
    }
  }

  /** Fills the batch's outputs. */
  async run(batch: EngineBatch): Promise<void> {
    const pieces = piecesOf(batch, this.model, this.threads);
    if (pieces.length === 1) return this.crew.ready[0].run(batch);
    if (this.hiring) void this.hire(this.hiring);
    this.hiring = undefined;

    const failures: unknown[] = [];
    const takePieces = async (worker: WorkerClient, leaving: number): Promise<void> => {
      while (pieces.length > leaving && failures.length === 0) {
        const [piece] = pieces.splice(0, 1);
        await worker.run(piece).catch((error: unknown) => void failures.push(error));
      }
    };
    const takers: Promise<void>[] = [];
    const join = (worker: WorkerClient): void => {
      takers.push(takePieces(worker, 0));
      // A second piece waits at the worker, in case this thread is busy. The last go to whichever is free.
      takers.push(takePieces(worker, this.threads));
    };
    this.runs.add(join);
    for (const worker of this.crew.ready) join(worker);
    for (const taker of takers) await taker;
    this.runs.delete(join);
    if (failures.length > 0) throw failures[0];
  }
}
