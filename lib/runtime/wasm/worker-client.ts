// A worker with a model in it, as the thread that started it sees it.
import type { EngineBatch } from '../engine/engine.js';
import { engineError, type WasmLoad } from './instance.js';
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

  /** Takes the buffer away from this thread. Gives a file's description. */
  async load(load: WasmLoad): Promise<string> {
    const { description = '' } = await this.ask({ load }, ['file' in load ? load.file.buffer : load.snapshot]);
    return description;
  }

  async snapshot(): Promise<ArrayBuffer> {
    return (await this.ask({ wantsSnapshot: true }, [])).snapshot as ArrayBuffer;
  }

  /** Fills the batch's outputs. */
  async run(given: EngineBatch): Promise<void> {
    const inputs = given.inputs.map((values) => values.slice());
    const batch = {
      starts: given.starts.slice(),
      ids: copyOf(given.ids),
      types: copyOf(given.types),
      positions: copyOf(given.positions),
      unpooled: copyOf(given.unpooled),
      inputs,
      outputSizes: given.outputs.map(({ length }) => length),
      stepSeconds: given.stepSeconds,
    };
    const buffers = inputs.map(({ buffer }) => buffer);
    const { outputs = [], stepSeconds = [] } = await this.ask({ batch }, buffers);
    for (const [index, values] of outputs.entries()) given.outputs[index].set(values);
    given.stepSeconds?.set(stepSeconds);
  }

  stop(reason: string = 'the model has been closed'): void {
    this.end ??= engineError('fault', reason);
    this.port.stop();
    for (const waiting of this.unanswered.splice(0)) waiting.reject(this.end);
  }
}
