// One model in several workers. They share no memory, so a page needs no special headers.
import type { EngineBatch } from '../engine/engine.js';
import { messageOf } from '../support/errors.js';
import type { WasmModule } from './web-assembly.js';
import { type StartWorker, WorkerClient } from './worker-client.js';

/** What a pool needs, to start more workers. */
export interface PoolSettings {
  module: WasmModule;
  threads: number;
  start: StartWorker;
  warn(message: string): void;
}

/** Each worker holds all the weights, so only the first is started before a batch is large enough to share. */
export class WorkerPool {
  private readonly started: WorkerClient[];
  private readonly ready: WorkerClient[];
  /** The batches in progress, each as what lets a further worker join it. */
  private readonly runs = new Set<(worker: WorkerClient) => void>();
  private hasGrown = false;
  private isStopped = false;

  constructor(
    readonly first: WorkerClient,
    readonly settings: PoolSettings,
  ) {
    this.started = [first];
    this.ready = [first];
  }

  private async grow(): Promise<void> {
    const { module, threads, start } = this.settings;
    try {
      while (this.ready.length < threads && !this.isStopped) {
        const worker = await WorkerClient.start(start);
        this.started.push(worker);
        if (this.isStopped) return worker.stop();
        await worker.load({ module, snapshot: await this.first.snapshot() });
        this.ready.push(worker);
        for (const join of this.runs) join(worker);
      }
    } catch (error) {
      if (this.isStopped) return;
      this.settings.warn(`Only ${this.ready.length} of ${threads} workers could start: ${messageOf(error)}.`);
    }
  }

  /** Fills the outputs of these pieces of a batch. */
  async run(given: EngineBatch[]): Promise<void> {
    if (given.length === 1) return this.first.run(given[0]);
    if (!this.hasGrown) void this.grow();
    this.hasGrown = true;

    const pieces = [...given];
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
      takers.push(takePieces(worker, this.settings.threads));
    };
    this.runs.add(join);
    for (const worker of this.ready) join(worker);
    for (const taker of takers) await taker;
    this.runs.delete(join);
    if (failures.length > 0) throw failures[0];
  }

  stop(): void {
    this.isStopped = true;
    for (const worker of this.started) worker.stop();
  }
}
