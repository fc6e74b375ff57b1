// The script of a worker in Node.
import { workerAnswering } from '../wasm/worker.js';

// As bundled text, this script may be read as a module or as CommonJS.
const { parentPort } = process.getBuiltinModule('node:worker_threads');

parentPort?.on(
  'message',
  workerAnswering((reply, transferred) => parentPort.postMessage(reply, transferred)),
);
