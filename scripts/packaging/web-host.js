/* global WEB_WORKER */
import { browser } from '../../dist/runtime/hosts/web-browser.js';
import { webHost } from '../../dist/runtime/hosts/web.js';
import { gzippedWasm } from './wasm-bytes.js';

async function wasmBytes(build) {
  const gzipped = new Response(await gzippedWasm(build)).body;
  return new Uint8Array(
    await new Response(gzipped.pipeThrough(new DecompressionStream('gzip'))).arrayBuffer(),
  );
}

const workerFile = () => new URL('./engine-worker.js', import.meta.url);

/** webpack and Vite copy the file under a new name. esbuild leaves the name, and the file, behind. */
function hasWorkerFile() {
  try {
    const isRenamed = !workerFile().pathname.endsWith('/engine-worker.js');
    const isUnbundled = /\/web\.js(\?|$)/.test(import.meta.url);
    return workerFile().origin === globalThis.location.origin && (isRenamed || isUnbundled);
  } catch {
    return false;
  }
}

export const host = webHost(
  browser({ wasmBytes, workerFile, workerText: WEB_WORKER, hasWorkerFile: hasWorkerFile() }),
);
