import { nodeHost } from '../../dist/runtime/hosts/node.js';
import { binaries } from './binaries.js';

export const host = nodeHost(async () => binaries);
