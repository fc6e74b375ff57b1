// A worker with a model in it, as the thread that started it sees it.
import type { EngineBatch, EngineOptions } from '../engine/engine.js';
import { engineError } from './instance.js';
import type { WasmMemory, WasmModule } from './web-assembly.js';
import type { WorkerReply, WorkerRequest } from './worker.js';

/** What a host tells of its worker. */
export interface WorkerEvents {
  onReply(reply: WorkerReply): void;
  onEnd(reason: string): void;
}

/** A host's worker. */
export interface WorkerPort {
  send(request: WorkerRequest, transferred: ArrayBuffer[]): void;
  /** An idle worker must not keep a program from ending. */
  setBusy?(isBusy: boolean): void;
  stop(): void;
}

/** One way to start a worker. */
export type StartWorker = (events: WorkerEvents) => WorkerPort;

/** A view would be sent with all of its buffer. */
const copyOf = (values: Int32Array | undefined): Int32Array | undefined => values?.slice();

/** Replies come in the order of their requests. */
export class WorkerClient {
  private readonly unanswered: { resolve(reply: WorkerReply): void; reject(error: Error): void }[] = [];
  private readonly port: WorkerPort;
  private end: Error | undefined;

  private constructor(start: StartWorker) {
    this.port = start({ onReply: (reply) => this.settle(reply), onEnd: (reason) => this.stop(reason) });
  }

  /** Resolves once the worker's script runs. */
  static async start(start: StartWorker): Promise<WorkerClient> {
    const client = new WorkerClient(start);
    await client.nextReply();
    return client;
  }

  private nextReply(): Promise<WorkerReply> {
    this.port.setBusy?.(true);
    return new Promise((resolve, reject) => {
      this.unanswered.push({ resolve, reject });
    });
  }

  private settle(reply: WorkerReply): void {
    const waiting = this.unanswered.shift();
    if (this.unanswered.length === 0) this.port.setBusy?.(false);
    if (reply.failure) waiting?.reject(engineError(reply.failure.code, reply.failure.message));
    else waiting?.resolve(reply);
  }

  private ask(request: WorkerRequest, transferred: ArrayBuffer[]): Promise<WorkerReply> {
    if (this.end) throw this.end;
    this.port.send(request, transferred);
    return this.nextReply();
  }

  /** Without a shared memory, it makes its own. */
  async create(module: WasmModule, sharedMemory?: WasmMemory): Promise<void> {
    await this.ask({ kind: 'create', module, sharedMemory }, []);
  }

  /** Takes the file's buffer away. Gives the model's description. */
  async load(file: Uint8Array<ArrayBuffer>, options: EngineOptions): Promise<string> {
    return (await this.ask({ kind: 'load', file: file.buffer, options }, [file.buffer]))
      .description as string;
  }

  async snapshot(): Promise<ArrayBuffer> {
    return (await this.ask({ kind: 'snapshot' }, [])).snapshot as ArrayBuffer;
  }

  async restore(snapshot: ArrayBuffer): Promise<void> {
    await this.ask({ kind: 'restore', snapshot }, [snapshot]);
  }

  /** It answers nothing after this. */
  help(thread: number, stack: number): void {
    this.port.send({ kind: 'help', thread, stack }, []);
  }

  /** Fills the batch's outputs. */
  async run(given: EngineBatch): Promise<void> {
    const inputs = given.inputs.map((values) => values.slice().buffer);
    const batch = {
      starts: given.starts.slice(),
      ids: copyOf(given.ids),
      types: copyOf(given.types),
      positions: copyOf(given.positions),
      unpooled: copyOf(given.unpooled),
      stepSeconds: given.stepSeconds,
    };
    const outputSizes = given.outputs.map(({ length }) => length);
    const { outputs = [], stepSeconds = [] } = await this.ask(
      { kind: 'run', batch, inputs, outputSizes },
      inputs,
    );
    for (const [index, buffer] of outputs.entries()) given.outputs[index].set(new Float32Array(buffer));
    given.stepSeconds?.set(stepSeconds);
  }

  stop(reason: string = 'the model has been closed'): void {
    this.end ??= engineError('fault', reason);
    this.port.stop();
    for (const waiting of this.unanswered.splice(0)) waiting.reject(this.end);
  }
}
