// Gives the runtime its engines, and the native tokenizers library. Each is loaded only when it is needed.
import fs from 'node:fs';
import { fallbacks } from '../runtime/hosts/fallbacks.js';
import type { NodeBinaries } from '../runtime/hosts/node-binaries.js';
import { importUnseen } from '../runtime/hosts/node-import.js';
import { codeOf } from '../runtime/support/errors.js';

/** In a variable, where bundlers do not follow it. A bundle has no use for the code that builds. */
const HERE = import.meta.url;
const ownFile = (name: string): string => new URL(name, HERE).href;

/** A packed package's. A clone has none. */
async function carriedBinaries(): Promise<NodeBinaries | undefined> {
  try {
    return (await import('#carried-binaries')).binaries;
  } catch (error) {
    if (codeOf(error) === 'ERR_MODULE_NOT_FOUND') return undefined;
    throw error;
  }
}

async function builtBinaries(): Promise<NodeBinaries> {
  const setup = await importUnseen<typeof import('../setup/engine-addon.js')>(
    ownFile('../setup/engine-addon.js'),
  );
  return {
    addonFile: setup.engineAddonFile,
    wasmBytes: async (build) => fs.readFileSync(await setup.releasedEngineFile(`wasm-${build}`)),
    worker: new URL(ownFile('../runtime/hosts/node-worker.js')),
  };
}

fallbacks.binaries = async () => (await carriedBinaries()) ?? builtBinaries();

fallbacks.tokenizer = async (definition, settings) => {
  const file = ownFile('../data/native-tokenizer.js');
  const { NativeTokenizer } = await importUnseen<typeof import('../data/native-tokenizer.js')>(file);
  return new NativeTokenizer(definition, settings);
};
