// A loaded model, and the choice of where each of its batches runs.
import type { EngineBatch, EngineDescription } from '../engine/engine.js';
import { engineError, WasmInstance } from './instance.js';
import { piecesOf, workOf } from './pieces.js';
import type { WorkerPool } from './pool.js';

/** Work up to this takes less than a frame, and a worker's waking would add a third to it. */
const MOST_SHORT_WORK = 4e8;
/** The caller's thread gets no copy of a model larger than this, which would cost much memory and a long pause. */
const MOST_COPIED_BYTES = 4e7;
/** How long the caller's thread runs batches before its event loop gets a turn. */
const TURN_MILLISECONDS = 8;

/** Where a model has been loaded: in a worker, or where there is none, on this thread. */
export interface Placement {
  pool?: WorkerPool;
  local?: WasmInstance;
  fileBytes: number;
  yieldToEventLoop: () => Promise<void>;
}

/** Long work goes to the workers. Short work is done on this thread, once the first of it has shown the need. */
export class WasmModel {
  private pool: WorkerPool | undefined;
  private local: WasmInstance | undefined;
  private mayCopy: boolean;
  private readonly yieldToEventLoop: () => Promise<void>;
  /** Spent on this thread since its last turn. */
  private milliseconds = 0;

  constructor(
    private readonly description: EngineDescription,
    placement: Placement,
  ) {
    this.pool = placement.pool;
    this.local = placement.local;
    this.mayCopy = Math.max(placement.fileBytes, description.layerBytes) <= MOST_COPIED_BYTES;
    this.yieldToEventLoop = placement.yieldToEventLoop;
  }

  private async copyFrom({ first, settings }: WorkerPool): Promise<void> {
    this.mayCopy = false;
    const local = await WasmInstance.load({ module: settings.module, snapshot: await first.snapshot() });
    if (this.pool) this.local = local;
  }

  private runNow(batch: EngineBatch): void {
    if (!this.local) throw engineError('fault', 'the model has been closed');
    const start = performance.now();
    this.local.run(batch);
    this.milliseconds += performance.now() - start;
  }

  async run(batch: EngineBatch): Promise<void> {
    const { pool, description } = this;
    const isShort = workOf(batch, description) <= MOST_SHORT_WORK;
    if (pool && !(isShort && this.local)) {
      await pool.run(piecesOf(batch, description, pool.settings.threads));
      // Without the copy, the workers go on answering.
      if (isShort && this.mayCopy) this.copyFrom(pool).catch(() => undefined);
      return;
    }
    for (const piece of piecesOf(batch, description, 1)) {
      if (this.milliseconds > TURN_MILLISECONDS) {
        await this.yieldToEventLoop();
        this.milliseconds = 0;
      }
      this.runNow(piece);
    }
  }

  free(): void {
    this.pool?.stop();
    this.pool = undefined;
    this.local = undefined;
  }
}
