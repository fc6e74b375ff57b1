// A loaded model, and the choice of where each of its batches runs.
import type { EngineBatch, EngineDescription, EngineOptions } from '../engine/engine.js';
import { engineError, type WasmInstance } from './instance.js';
import { piecesOf, workOf } from './pieces.js';
import type { WasmModule } from './web-assembly.js';
import type { StartWorker } from './worker-client.js';

/** Work up to this takes less than a frame, and a worker's waking would add a third to it. */
const MOST_SHORT_WORK = 4e8;
/** How long the caller's thread runs batches before its event loop gets a turn. */
const TURN_MILLISECONDS = 8;

/** What it takes to start further workers. */
export interface WorkersSettings {
  module: WasmModule;
  threads: number;
  start: StartWorker;
  warn: (message: string) => void;
}

/** The workers of one model. */
export interface Workers {
  /** Takes the file's buffer away. Gives the model's description. */
  load(file: Uint8Array<ArrayBuffer>, options: EngineOptions): Promise<string>;
  run(batch: EngineBatch, model: EngineDescription): Promise<void>;
  /** The loaded model as an instance on the caller's thread, unless that would cost too much. */
  forCaller(model: EngineDescription): Promise<WasmInstance | undefined>;
  stop(): void;
}

/** Long work goes to the workers. Short work is done on this thread, once the first of it has shown the need. */
export class WasmModel {
  private hasAskedForLocal = false;
  /** Spent on this thread since its last turn. */
  private milliseconds = 0;

  /** It has workers, or where there are none, an instance on this thread. It runs one batch at a time. */
  constructor(
    private readonly description: EngineDescription,
    private readonly place: { workers?: Workers; local?: WasmInstance },
    private readonly yieldToEventLoop: () => Promise<void>,
  ) {}

  private async askForLocal(workers: Workers): Promise<void> {
    this.hasAskedForLocal = true;
    // Without one, the workers go on answering.
    const local = await workers.forCaller(this.description).catch(() => undefined);
    if (this.place.workers) this.place.local = local;
  }

  private async runHere(batch: EngineBatch): Promise<void> {
    if (this.milliseconds > TURN_MILLISECONDS) {
      await this.yieldToEventLoop();
      this.milliseconds = 0;
    }
    const { local } = this.place;
    if (!local) throw engineError('fault', 'the model has been closed');
    const start = performance.now();
    local.run(batch);
    this.milliseconds += performance.now() - start;
  }

  async run(batch: EngineBatch): Promise<void> {
    const { description } = this;
    const { workers, local } = this.place;
    const isShort = workOf(batch, description) <= MOST_SHORT_WORK;
    if (isShort && local) return this.runHere(batch);
    if (workers) {
      await workers.run(batch, description);
      if (isShort && !this.hasAskedForLocal) void this.askForLocal(workers);
      return;
    }
    for (const piece of piecesOf(batch, description, 1)) await this.runHere(piece);
  }

  free(): void {
    this.place.workers?.stop();
    this.place.workers = undefined;
    this.place.local = undefined;
  }
}
