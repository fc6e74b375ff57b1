// The engine as WebAssembly: in workers where there are any, and otherwise on the caller's thread.
import type {
  Engine,
  EngineBatch,
  EngineBytes,
  EngineDescription,
  EngineOptions,
  Loaded,
} from '../engine/engine.js';
import { joinedBytes } from '../support/bytes.js';
import { messageOf } from '../support/errors.js';
import { type CompiledBuild, newMemory } from './builds.js';
import { WasmInstance } from './instance.js';
import { WasmModel, type Workers } from './model.js';
import { WorkerPool } from './pool.js';
import { WorkerTeam } from './team.js';
import { type StartWorker, WorkerClient } from './worker-client.js';

/** Each costs a worker's memory, and a phone's further cores are slow. */
const MOST_DEFAULT_THREADS = 4;

/** What the WebAssembly engine needs of its host. */
export interface WasmHost extends CompiledBuild {
  /** In the order that they are tried. */
  waysToStartWorkers: StartWorker[];
  /** The part of a model that is in a file. */
  readFile?: (file: NonNullable<EngineBytes['file']>) => Promise<Uint8Array>;
  yieldToEventLoop: () => Promise<void>;
  warn: (message: string) => void;
}

/** Stops the workers of a model that was dropped without being closed. */
const abandoned =
  typeof FinalizationRegistry === 'function'
    ? new FinalizationRegistry<Workers>((workers) => workers.stop())
    : undefined;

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

  private loaded(description: string, place: { workers?: Workers; local?: WasmInstance }): Loaded {
    const handle = new WasmModel(
      JSON.parse(description) as EngineDescription,
      place,
      this.host.yieldToEventLoop,
    );
    if (place.workers) abandoned?.register(handle, place.workers);
    return { description, handle };
  }

  async load(bytes: EngineBytes, options: EngineOptions): Promise<Loaded> {
    const { module, sharesMemory, readFile, warn } = this.host;
    const rest = bytes.file && (await readFile?.(bytes.file));
    const file = joinedBytes([...bytes.pieces, ...(rest ? [rest] : [])]);
    const starting = this.spare ?? this.newWorker();
    this.spare = undefined;
    const first = await starting;
    if (!first) {
      const local = await WasmInstance.create(module, newMemory(sharesMemory));
      return this.loaded(local.load(file, { ...options, threads: 1 }), { local });
    }
    const settings = { module, threads: options.threads, start: this.ways[0], warn };
    const workers = sharesMemory ? new WorkerTeam(first, settings) : new WorkerPool(first, settings);
    try {
      return this.loaded(await workers.load(file, options), { workers });
    } catch (error) {
      workers.stop();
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
