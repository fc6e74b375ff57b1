// The main package's host. Each entry point of the runtime's own package has another file in this one's place.
import { SetupError } from '../support/errors.js';
import { fallbacks } from './fallbacks.js';
import type { Host } from './host.js';
import { nodeHost } from './node.js';

/** The one place that says which host the runtime is built for. */
export const host: Host = nodeHost(() => {
  if (fallbacks.binaries) return fallbacks.binaries();
  throw new SetupError("The runtime has no engine. Import it as 'sparsetorch/runtime'.");
});
