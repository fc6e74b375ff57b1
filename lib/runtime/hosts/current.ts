import type { Host } from './host.js';
import { nodeHost } from './node.js';

/** The one place that says which host the runtime is built for. */
export const host: Host = nodeHost;
