// workerd compiles no WebAssembly while it runs, so the engine is imported as a module.
import { webHost } from '../../dist/runtime/hosts/web.js';
import engine from './engine.wasm';

export const host = webHost({
  build: async () => ({ module: engine, sharesMemory: false }),
  waysToStartWorkers: [],
  // Requests share a pipeline, and a timer of one that has ended would never fire.
  yieldToEventLoop: async () => {},
});
