// The engine as WebAssembly: in workers where there are any, and otherwise on the caller's thread.
import type { Engine, EngineBatch, EngineBytes, EngineDescription, EngineOptions, Loaded } from '../engine/engine.js';
import { joinedBytes } from '../format/safetensors.js';
import { messageOf } from '../support/errors.js';
import { WasmInstance } from './instance.js';
import { type Placement, WasmModel } from './model.js';
import { WorkerPool } from './pool.js';
import type { WasmModule } from './web-assembly.js';
import { type StartWorker, WorkerClient } from './worker-client.js';

/** Each has its own copy of the weights, and a phone's further cores are slow. */
const MOST_DEFAULT_THREADS = 4;

/** What the WebAssembly engine needs of its host. */
export interface WasmHost {
  module: WasmModule;
  /** In the order that they are tried. */
  waysToStartWorkers: StartWorker[];
  /** The part of a model that is in a file. */
  readFile?: (file: NonNullable<EngineBytes['file']>) => Promise<Uint8Array>;
  yieldToEventLoop: () => Promise<void>;
  warn: (message: string) => void;
}

/** Stops the workers of a model that was dropped without being closed. */
const abandoned =
  typeof FinalizationRegistry === 'function' ? new FinalizationRegistry<WorkerPool>((pool) => pool.stop()) : undefined;

function loaded(description: string, placement: Placement): Loaded {
  const handle = new WasmModel(JSON.parse(description) as EngineDescription, placement);
  if (placement.pool) abandoned?.register(handle, placement.pool);
  return { description, handle };
}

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
    this.spare = this.newWorker();
  }

  private async newWorker(): Promise<WorkerClient | undefined> {
    while (this.ways.length > 0) {
      const [way] = this.ways;
      try {
        return await WorkerClient.start(way);
      } catch (error) {
        const wasLast = this.ways.length === 1 && this.ways[0] === way;
        this.ways = this.ways.filter((other) => other !== way);
        if (!wasLast) continue;
        this.host.warn(
          `No worker could start (${messageOf(error)}), so models run on this thread alone. In a page, the content security policy must allow workers from 'self', or from blob: after esbuild.`,
        );
      }
    }
    return undefined;
  }

  async load(bytes: EngineBytes, options: EngineOptions): Promise<Loaded> {
    const { module, readFile, yieldToEventLoop, warn } = this.host;
    const rest = bytes.file && (await readFile?.(bytes.file));
    const file = joinedBytes([...bytes.pieces, ...(rest ? [rest] : [])]);
    const fileBytes = file.length;
    const starting = this.spare ?? this.newWorker();
    this.spare = undefined;
    const worker = await starting;
    if (!worker) {
      const local = await WasmInstance.load({ module, file, options });
      return loaded(local.description, { local, fileBytes, yieldToEventLoop });
    }
    const pool = new WorkerPool(worker, { module, threads: options.threads, start: this.ways[0], warn });
    try {
      return loaded(await worker.load({ module, file, options }), { pool, fileBytes, yieldToEventLoop });
    } catch (error) {
      pool.stop();
      throw error;
    }
  }

  run(batch: EngineBatch, handle: unknown): Promise<void> {
    return (handle as WasmModel).run(batch);
  }

  free(handle: unknown): void {
    (handle as WasmModel).free();
  }
}
