// The engine as WebAssembly: in workers where there are any, and otherwise on the caller's thread.
import type { Engine, EngineBatch, EngineBytes, EngineDescription, Loaded } from '../engine/engine.js';
import { joinedBytes } from '../format/safetensors.js';
import { messageOf } from '../support/errors.js';
import { WasmInstance, type WasmLoad } from './instance.js';
import { piecesOf } from './pieces.js';
import { Crew, WorkerPool } from './pool.js';
import type { WasmModule } from './web-assembly.js';
import { type StartWorker, WorkerClient } from './worker-client.js';

/** Each has its own copy of the weights, and a phone's further cores are slow. */
const MOST_DEFAULT_THREADS = 4;
/** Layers up to this size answer a text sooner than a worker could, so the caller's thread gets them too. */
const MOST_LOCAL_LAYER_BYTES = 5e5;

/** What the WebAssembly engine needs of its host. */
export interface WasmHost {
  module: WasmModule;
  /** In the order that they are tried. */
  waysToStartWorkers: StartWorker[];
  /** The part of a model that is in a file. */
  readFile?(file: NonNullable<EngineBytes['file']>): Promise<Uint8Array>;
  yieldToEventLoop(): Promise<void>;
  warn(message: string): void;
}

/** Both are gone once it is freed. */
interface WasmHandle {
  model: EngineDescription;
  pool?: WorkerPool;
  local?: WasmInstance;
}

/** Stops the workers of a model that was dropped without being closed. */
const abandoned =
  typeof FinalizationRegistry === 'function' ? new FinalizationRegistry<Crew>((crew) => crew.stop()) : undefined;

/** The same interface as the native addon has. */
export class WasmEngine implements Engine {
  readonly backend = 'wasm';
  readonly mostDefaultThreads: number = MOST_DEFAULT_THREADS;
  /** Those that have not failed. */
  private ways: StartWorker[];
  /** For the first model, and started while that downloads. */
  private spare: Promise<WorkerClient | undefined> | undefined;

  constructor(private readonly host: WasmHost) {
    this.ways = host.waysToStartWorkers;
    this.spare = this.firstWorker();
  }

  private async firstWorker(): Promise<WorkerClient | undefined> {
    while (this.ways.length > 0) {
      const [way] = this.ways;
      try {
        return await WorkerClient.start(way);
      } catch (error) {
        const wasLast = this.ways.length === 1 && this.ways[0] === way;
        this.ways = this.ways.filter((other) => other !== way);
        if (!wasLast) continue;
        this.host.warn(
          `No worker could start (${messageOf(error)}), so models run on this thread alone. A content security policy must allow workers from 'self', or from blob: after esbuild.`,
        );
      }
    }
    return undefined;
  }

  private async loadInWorker(worker: WorkerClient, given: WasmLoad): Promise<Loaded> {
    const crew = new Crew();
    crew.own(worker);
    try {
      const { description, file } = await worker.load(given);
      crew.ready.push(worker);
      const model = JSON.parse(description) as EngineDescription;
      const load = { ...given, file };
      const isTiny = model.layerBytes <= MOST_LOCAL_LAYER_BYTES;
      const unchecked = { ...load, options: { ...load.options, skipsChecksum: true } };
      const local = isTiny ? await WasmInstance.load(unchecked) : undefined;
      const [way] = this.ways;
      const pool = new WorkerPool(crew, model, {
        load,
        start: () => WorkerClient.start(way),
        warn: (message) => this.host.warn(message),
      });
      abandoned?.register(pool, crew);
      return { description, handle: { model, pool, local } satisfies WasmHandle };
    } catch (error) {
      crew.stop();
      throw error;
    }
  }

  async load(bytes: EngineBytes, options: WasmLoad['options']): Promise<Loaded> {
    const rest = bytes.file && (await this.host.readFile?.(bytes.file));
    const starting = this.spare ?? this.firstWorker();
    this.spare = undefined;
    const load = { module: this.host.module, file: joinedBytes([...bytes.pieces, ...(rest ? [rest] : [])]), options };
    const worker = await starting;
    if (worker) return this.loadInWorker(worker, load);
    const local = await WasmInstance.load(load);
    const { description } = local;
    const model = JSON.parse(description) as EngineDescription;
    return { description, handle: { model, local } satisfies WasmHandle };
  }

  async run(batch: EngineBatch, handle: unknown): Promise<void> {
    const { model, pool } = handle as WasmHandle;
    if (pool) return pool.run(batch);
    for (const piece of piecesOf(batch, model, 1)) {
      await this.host.yieldToEventLoop();
      this.runNow(piece, handle);
    }
  }

  canRunNow(handle: unknown): boolean {
    return (handle as WasmHandle).local !== undefined;
  }

  runNow(batch: EngineBatch, handle: unknown): void {
    const { local } = handle as WasmHandle;
    if (!local) throw new Error('the model has been closed');
    local.run(batch);
  }

  free(handle: unknown): void {
    const own = handle as WasmHandle;
    own.pool?.crew.stop();
    own.pool = undefined;
    own.local = undefined;
  }
}
