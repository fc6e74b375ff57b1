// The WebAssembly engine, in Node's workers.
import fs from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { Engine } from '../engine/engine.js';
import { messageOf } from '../support/errors.js';
import { compileBestBuild } from '../wasm/builds.js';
import { WasmEngine } from '../wasm/engine.js';
import { engineError } from '../wasm/instance.js';
import type { WorkerReply } from '../wasm/worker.js';
import type { WorkerEvents, WorkerPort } from '../wasm/worker-client.js';
import { warn } from './host.js';
import type { NodeBinaries } from './node-binaries.js';
import { environmentVariable } from './node-engine.js';

function startWorker(script: URL | string, events: WorkerEvents): WorkerPort {
  // The program's own flags may preload code that has no business in a worker.
  const worker = new Worker(script, { eval: typeof script === 'string', execArgv: [] });
  worker.on('message', (reply: WorkerReply) => events.onReply(reply));
  worker.on('error', (error) => events.onEnd(messageOf(error)));
  worker.on('exit', () => events.onEnd('its worker has ended'));
  return {
    send: (request, transferred) => worker.postMessage(request, transferred),
    setBusy: (isBusy) => (isBusy ? worker.ref() : worker.unref()),
    stop: () => void worker.terminate(),
  };
}

async function readFile({ path, offset }: { path: string; offset: number }): Promise<Uint8Array> {
  try {
    return (await fs.readFile(path)).subarray(offset);
  } catch (error) {
    throw engineError('damaged', `it cannot be read (${messageOf(error)})`);
  }
}

/** Compiles the engine. */
export async function nodeWasmEngine(binaries: NodeBinaries): Promise<Engine> {
  const allowsRelaxed = environmentVariable('SPARSETORCH_KERNELS') !== 'baseline';
  return new WasmEngine({
    ...(await compileBestBuild((build) => binaries.wasmBytes(build), { allowsRelaxed, sharesMemory: true })),
    waysToStartWorkers: [(events) => startWorker(binaries.worker, events)],
    readFile,
    yieldToEventLoop: () => setImmediate(),
    warn,
  });
}
