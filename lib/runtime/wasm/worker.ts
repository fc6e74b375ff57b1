// What a worker does: it loads one model, and then runs batches in the order that they arrive.
import type { EngineBatch } from '../engine/engine.js';
import { codeOf, messageOf } from '../support/errors.js';
import { WasmInstance, type WasmLoad } from './instance.js';

/** A batch, with the sizes of its outputs in their place. */
export type SentBatch = Omit<EngineBatch, 'outputs'> & { outputSizes: number[] };

/** A message to a worker. */
export type WorkerRequest = { load: WasmLoad } | { batch: SentBatch } | { wantsSnapshot: true };

/** A worker sends an empty one when it has started, and then one for each request. */
export interface WorkerReply {
  description?: string;
  snapshot?: ArrayBuffer;
  outputs?: Float32Array<ArrayBuffer>[];
  stepSeconds?: Float32Array;
  failure?: { code: string; message: string };
}

/** Gives the function that takes the requests. */
export function workerAnswering(
  send: (reply: WorkerReply, transferred: ArrayBuffer[]) => void,
): (request: WorkerRequest) => void {
  let instance: WasmInstance;
  const answer = async (request: WorkerRequest): Promise<void> => {
    if ('load' in request) {
      instance = await WasmInstance.load(request.load);
      return send({ description: instance.description }, []);
    }
    if ('wantsSnapshot' in request) {
      const snapshot = instance.snapshot();
      return send({ snapshot }, [snapshot]);
    }
    const { batch } = request;
    const outputs = batch.outputSizes.map((size) => new Float32Array(size));
    instance.run({ ...batch, outputs });
    const buffers = outputs.map(({ buffer }) => buffer);
    send({ outputs, stepSeconds: batch.stepSeconds }, buffers);
  };
  const report = (error: unknown): void =>
    send({ failure: { code: codeOf(error) ?? 'fault', message: messageOf(error) } }, []);
  send({}, []);
  return (request) => void answer(request).catch(report);
}
