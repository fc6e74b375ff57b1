// What a worker does: it holds one instance of the engine, and answers requests in the order that they arrive.
import type { EngineBatch, EngineOptions } from '../engine/engine.js';
import { codeOf, messageOf } from '../support/errors.js';
import { newMemory } from './builds.js';
import { WasmInstance } from './instance.js';
import type { WasmMemory, WasmModule } from './web-assembly.js';

/**
 * A message to a worker. Each kind calls the instance's method of that name. Large arrays go as bare buffers, since Deno
 * walks through every element of a typed array.
 */
export type WorkerRequest =
  | { kind: 'create'; module: WasmModule; sharedMemory: WasmMemory | undefined }
  | { kind: 'load'; file: ArrayBuffer; options: EngineOptions }
  | { kind: 'snapshot' }
  | { kind: 'restore'; snapshot: ArrayBuffer }
  | {
      kind: 'run';
      batch: Omit<EngineBatch, 'inputs' | 'outputs'>;
      inputs: ArrayBuffer[];
      outputSizes: number[];
    }
  | { kind: 'help'; thread: number; stack: number };

/** A worker sends an empty one when it has started, and then one for each request but `help`, which never ends. */
export interface WorkerReply {
  description?: string;
  snapshot?: ArrayBuffer;
  outputs?: ArrayBuffer[];
  stepSeconds?: Float32Array;
  failure?: { code: string; message: string };
}

/** Gives the function that takes the requests. */
export function workerAnswering(
  send: (reply: WorkerReply, transferred: ArrayBuffer[]) => void,
): (request: WorkerRequest) => void {
  let instance: WasmInstance;
  const replyTo = async (request: WorkerRequest): Promise<WorkerReply> => {
    switch (request.kind) {
      case 'create':
        instance = await WasmInstance.create(request.module, request.sharedMemory ?? newMemory(false));
        return {};
      case 'load':
        return { description: instance.load(new Uint8Array(request.file), request.options) };
      case 'snapshot':
        return { snapshot: instance.snapshot() };
      case 'restore':
        instance.restore(request.snapshot);
        return {};
      case 'run': {
        const inputs = request.inputs.map((buffer) => new Float32Array(buffer));
        const outputs = request.outputSizes.map((size) => new Float32Array(size));
        instance.run({ ...request.batch, inputs, outputs });
        return { outputs: outputs.map(({ buffer }) => buffer), stepSeconds: request.batch.stepSeconds };
      }
      case 'help':
        return instance.help(request.thread, request.stack);
    }
  };
  const answer = (reply: WorkerReply): void =>
    send(reply, reply.snapshot ? [reply.snapshot] : (reply.outputs ?? []));
  const refuse = (error: unknown): void =>
    answer({ failure: { code: codeOf(error) ?? 'fault', message: messageOf(error) } });
  answer({});
  return (request) => void replyTo(request).then(answer, refuse);
}
