// One model in several workers that share no memory, so that a page needs no special headers.
import type { EngineBatch, EngineDescription, EngineOptions } from '../engine/engine.js';
import { messageOf } from '../support/errors.js';
import { newMemory } from './builds.js';
import { WasmInstance } from './instance.js';
import type { Workers, WorkersSettings } from './model.js';
import { piecesOf } from './pieces.js';
import { WorkerClient } from './worker-client.js';

/** The caller's thread gets no copy of a larger model, which would cost much memory and a long pause. */
const MOST_COPIED_BYTES = 4e7;

/** Each worker holds all the weights, so only the first is started before a batch is large enough to share. */
export class WorkerPool implements Workers {
  private readonly started: WorkerClient[];
  private readonly ready: WorkerClient[];
  /** Lets a further worker join the batch in progress. */
  private join: ((worker: WorkerClient) => void) | undefined;
  private fileBytes = 0;
  private hasGrown = false;
  private isStopped = false;

  constructor(
    private readonly first: WorkerClient,
    private readonly settings: WorkersSettings,
  ) {
    this.started = [first];
    this.ready = [first];
  }

  async load(file: Uint8Array<ArrayBuffer>, options: EngineOptions): Promise<string> {
    this.fileBytes = file.length;
    await this.first.create(this.settings.module);
    return this.first.load(file, { ...options, threads: 1 });
  }

  async forCaller({ layerBytes }: EngineDescription): Promise<WasmInstance | undefined> {
    if (Math.max(this.fileBytes, layerBytes) > MOST_COPIED_BYTES) return undefined;
    const local = await WasmInstance.create(this.settings.module, newMemory(false));
    local.restore(await this.first.snapshot());
    return local;
  }

  private async grow(): Promise<void> {
    const { module, threads, start } = this.settings;
    try {
      while (this.ready.length < threads && !this.isStopped) {
        const worker = await WorkerClient.start(start);
        this.started.push(worker);
        if (this.isStopped) return worker.stop();
        await worker.create(module);
        await worker.restore(await this.first.snapshot());
        this.ready.push(worker);
        this.join?.(worker);
      }
    } catch (error) {
      if (this.isStopped) return;
      this.settings.warn(`Only ${this.ready.length} of ${threads} workers could start: ${messageOf(error)}.`);
    }
  }

  async run(batch: EngineBatch, model: EngineDescription): Promise<void> {
    const pieces = piecesOf(batch, model, this.settings.threads);
    if (pieces.length === 1) return this.first.run(batch);
    if (!this.hasGrown) void this.grow();
    this.hasGrown = true;

    const failures: unknown[] = [];
    const takePieces = async (worker: WorkerClient, leaving: number): Promise<void> => {
      while (pieces.length > leaving && failures.length === 0) {
        const [piece] = pieces.splice(0, 1);
        await worker.run(piece).catch((error: unknown) => {
          failures.push(error);
        });
      }
    };
    const takers: Promise<void>[] = [];
    const join = (worker: WorkerClient): void => {
      takers.push(takePieces(worker, 0));
      // A second piece waits at the worker, in case this thread is busy. The last go to whichever is free.
      takers.push(takePieces(worker, this.settings.threads));
    };
    this.join = join;
    for (const worker of this.ready) join(worker);
    for (const taker of takers) await taker;
    this.join = undefined;
    if (failures.length > 0) throw failures[0];
  }

  stop(): void {
    this.isStopped = true;
    for (const worker of this.started) worker.stop();
  }
}
