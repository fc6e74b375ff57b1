import { setImmediate } from 'node:timers/promises';
import type { Host } from './host.js';
import { usableCores } from './node-cores.js';
import { kernelSettings, nodeEngine } from './node-engine.js';
import { openPath } from './node-files.js';
import { decodeImage } from './node-images.js';

/** Node.js. */
export const nodeHost: Host = {
  engine: nodeEngine,
  kernelSettings,
  usableCores,
  openPath,
  decodeImage,
  yieldToEventLoop: () => setImmediate(),
  warn: (message) => console.warn(`sparsetorch: ${message}`),
};
