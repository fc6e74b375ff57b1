// One model in a memory that several workers share, as Node and cross-origin isolated pages allow.
// There is then one copy of the weights, and even one sentence is shared among the threads.
import type { EngineBatch, EngineOptions } from '../engine/engine.js';
import { messageOf } from '../support/errors.js';
import { newMemory } from './builds.js';
import { WasmInstance } from './instance.js';
import type { Workers, WorkersSettings } from './model.js';
import { WorkerClient } from './worker-client.js';

/** The first worker leads. The others only help, whether that worker or the caller's thread runs a batch. */
export class WorkerTeam implements Workers {
  private readonly helpers: WorkerClient[] = [];
  private local: WasmInstance | undefined;

  constructor(
    private readonly leader: WorkerClient,
    private readonly settings: WorkersSettings,
  ) {}

  private async startHelpers(): Promise<void> {
    const { threads, start, warn } = this.settings;
    const starting = Array.from({ length: threads - 1 }, () => WorkerClient.start(start));
    let reason = '';
    for (const outcome of await Promise.allSettled(starting)) {
      if (outcome.status === 'fulfilled') this.helpers.push(outcome.value);
      else reason = messageOf(outcome.reason);
    }
    if (reason) warn(`Only ${this.helpers.length + 1} of ${threads} workers could start: ${reason}.`);
  }

  async load(file: Uint8Array<ArrayBuffer>, options: EngineOptions): Promise<string> {
    const { leader, helpers } = this;
    const { module } = this.settings;
    const memory = newMemory(true);
    await this.startHelpers();
    // Making an instance resets the memory's globals, so all are made before any runs.
    const local = await WasmInstance.create(module, memory);
    await Promise.all([leader, ...helpers].map((worker) => worker.create(module, memory)));
    const description = await leader.load(file, { ...options, threads: helpers.length + 1 });
    for (const [at, helper] of helpers.entries()) helper.help(at + 1, local.newStack());
    this.local = local;
    return description;
  }

  run(batch: EngineBatch): Promise<void> {
    return this.leader.run(batch);
  }

  forCaller(): Promise<WasmInstance | undefined> {
    return Promise.resolve(this.local);
  }

  stop(): void {
    for (const worker of [this.leader, ...this.helpers]) worker.stop();
  }
}
