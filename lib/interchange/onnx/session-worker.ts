// Runs one ONNX file, and answers each message in turn. `session-thread.ts` starts it.
import { parentPort, workerData } from 'node:worker_threads';
import { InputError, messageOf } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { type Arrays, openHere } from './peer.js';
import type { Answer } from './session-thread.js';

const port = present(parentPort);
const { file, threads } = workerData as { file: string; threads: number };
const opening = openHere(file, threads, {});

async function answer(work: Promise<unknown>): Promise<void> {
  const reply: Answer = await work.then(
    (result) => ({ result }),
    (error: unknown) => ({ problem: messageOf(error), isInputError: error instanceof InputError }),
  );
  port.postMessage(reply);
}

async function serve(inputs: Arrays | 'close'): Promise<void> {
  await answer(
    opening.then<unknown>((session) => (inputs === 'close' ? session.close() : session.run(inputs))),
  );
  if (inputs === 'close') port.close();
}

let last = answer(opening.then(({ inputNames }) => inputNames));
port.on('message', (inputs: Arrays | 'close') => {
  last = last.then(() => serve(inputs));
});
