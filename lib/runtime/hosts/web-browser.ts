// A browser's workers, and its event loop.
import { compileBestBuild, type WasmBuild } from '../wasm/builds.js';
import type { WorkerReply, WorkerRequest } from '../wasm/worker.js';
import type { StartWorker, WorkerEvents, WorkerPort } from '../wasm/worker-client.js';
import type { WebPlatform } from './web.js';

declare class Worker {
  constructor(script: URL | string);
  onmessage: (event: { data: WorkerReply }) => void;
  onmessageerror: () => void;
  onerror: (event: { message?: string; preventDefault(): void }) => void;
  postMessage(request: WorkerRequest, transferred: ArrayBuffer[]): void;
  terminate(): void;
}

/** What the package has for a browser. */
export interface BrowserBinaries {
  wasmBytes: (build: WasmBuild) => Promise<Uint8Array>;
  /** The worker's script as a file, which a strict content policy allows; and as text, which no bundler loses. */
  workerFile: () => URL;
  workerText: string;
  /** False after a bundler that has not copied that file. */
  hasWorkerFile: boolean;
}

function startWorker(script: URL | string, events: WorkerEvents): WorkerPort {
  const worker = new Worker(script);
  worker.onmessage = ({ data }) => events.onReply(data);
  worker.onmessageerror = () => events.onEnd('a message from its worker was lost');
  worker.onerror = (event) => {
    event.preventDefault();
    events.onEnd(event.message ?? 'its script was refused or is missing');
  };
  return {
    send: (request, transferred) => worker.postMessage(request, transferred),
    stop: () => worker.terminate(),
  };
}

/** A timer would wait 4 ms, and a second in a hidden tab. */
function yieldToEventLoop(): Promise<void> {
  return new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel();
    Reflect.set(port1, 'onmessage', () => {
      port1.close();
      resolve();
    });
    port2.postMessage(undefined);
  });
}

/** A page, or a worker of a page. */
export function browser({ wasmBytes, workerFile, workerText, hasWorkerFile }: BrowserBinaries): WebPlatform {
  let blobAddress: string | undefined;
  const fromFile: StartWorker = (events) => startWorker(workerFile(), events);
  const fromText: StartWorker = (events) => {
    blobAddress ??= URL.createObjectURL(new Blob([workerText], { type: 'text/javascript' }));
    return startWorker(blobAddress, events);
  };
  const ways = hasWorkerFile ? [fromFile, fromText] : [fromText, fromFile];
  return {
    build: () =>
      compileBestBuild(wasmBytes, { sharesMemory: Reflect.get(globalThis, 'crossOriginIsolated') === true }),
    waysToStartWorkers: typeof Worker === 'function' ? ways : [],
    yieldToEventLoop,
  };
}
