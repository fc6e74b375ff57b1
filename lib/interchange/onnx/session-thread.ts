import { Worker } from 'node:worker_threads';
import { InputError } from '../../common/errors.js';
import type { Arrays, ArraySession } from './peer.js';

/** The worker's reply to its start, or to one message. */
export type Answer = { result: unknown } | { problem: string; isInputError: boolean };

/** Opens a file on a thread of its own, since ONNX Runtime's calls hold up the one that makes them. */
export async function openInWorker(file: string, threads: number): Promise<ArraySession> {
  const worker = new Worker(new URL('session-worker.js', import.meta.url), {
    workerData: { file, threads },
    execArgv: [],
  });
  const waiting: { resolve: (result: unknown) => void; reject: (error: unknown) => void }[] = [];
  let ending: Error | undefined;
  const end = (reason: Error): void => {
    ending ??= reason;
    for (const { reject } of waiting.splice(0)) reject(ending);
  };
  worker.on('error', end);
  worker.on('exit', () => end(new InputError('The model has been closed. Load it again.')));
  worker.on('message', (answer: Answer) => {
    const first = waiting.shift();
    // An idle model must not keep the process alive.
    if (waiting.length === 0) worker.unref();
    if ('result' in answer) first?.resolve(answer.result);
    else first?.reject(answer.isInputError ? new InputError(answer.problem) : new Error(answer.problem));
  });
  const ask = (message?: Arrays | 'close'): Promise<unknown> =>
    new Promise((resolve, reject) => {
      if (ending) throw ending;
      worker.ref();
      waiting.push({ resolve, reject });
      if (message) worker.postMessage(message);
    });

  const inputNames = await ask().catch(async (error: unknown) => {
    await worker.terminate();
    throw error;
  });
  let closing: Promise<void> | undefined;
  return {
    inputNames: inputNames as string[],
    run: (inputs) => ask(inputs) as Promise<Arrays>,
    close() {
      closing ??= ask('close').then(() => undefined);
      return closing;
    },
  };
}
