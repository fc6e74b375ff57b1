import { setImmediate } from 'node:timers/promises';
import { type Backend, checkBackend, type Engine } from '../engine/engine.js';
import { messageOf, SetupError } from '../support/errors.js';
import { type Host, once, warn } from './host.js';
import type { NodeBinaries } from './node-binaries.js';
import { usableCores } from './node-cores.js';
import { engineAddon, environmentVariable, kernelSettings } from './node-engine.js';
import { openPath } from './node-files.js';
import { decodeImage } from './node-images.js';

function engineChooser(binaries: () => Promise<NodeBinaries>): Host['engine'] {
  const native = once(async () => {
    const file = await (await binaries()).addonFile().catch((error: unknown) => {
      throw new SetupError(messageOf(error));
    });
    return engineAddon(() => file);
  });
  const wasm = once(async () => (await import('./node-wasm.js')).nodeWasmEngine(await binaries()));
  const fastest = once(async (): Promise<Engine> => {
    try {
      return await native();
    } catch (error) {
      if (!(error instanceof SetupError)) throw error;
      const engine = await wasm().catch((other: unknown) => {
        throw new SetupError(`${error.message} ${messageOf(other)}`);
      });
      warn(
        `${error.message} WebAssembly runs instead, which is slower. \`backend: 'wasm'\` hides this warning.`,
      );
      return engine;
    }
  });
  return (given?: Backend) => {
    const backend = given ?? (environmentVariable('SPARSETORCH_BACKEND') || undefined);
    checkBackend('SPARSETORCH_BACKEND', backend);
    return backend === undefined ? fastest() : { native, wasm }[backend]();
  };
}

/** Node.js, and Bun and Deno, which have its modules. */
export function nodeHost(binaries: () => Promise<NodeBinaries>): Host {
  return {
    engine: engineChooser(binaries),
    kernelSettings,
    usableCores,
    openPath,
    decodeImage,
    yieldToEventLoop: () => setImmediate(),
    warn,
  };
}
