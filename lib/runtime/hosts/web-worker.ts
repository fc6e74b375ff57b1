// The script of a worker in a browser.
import { workerAnswering, type WorkerReply, type WorkerRequest } from '../wasm/worker.js';

declare const self: {
  onmessage: (event: { data: WorkerRequest }) => void;
  postMessage(reply: WorkerReply, transferred: ArrayBuffer[]): void;
};

const answer = workerAnswering((reply, transferred) => self.postMessage(reply, transferred));
self.onmessage = ({ data }) => answer(data);
