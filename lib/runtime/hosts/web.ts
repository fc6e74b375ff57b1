import { placeAt } from '../format/download.js';
import { InputError, memberOf, SetupError } from '../support/errors.js';
import type { CompiledBuild } from '../wasm/builds.js';
import { WasmEngine, type WasmHost } from '../wasm/engine.js';
import { type Host, once, warn } from './host.js';
import { decodeImage } from './web-images.js';

/** What differs between a browser and an edge platform. */
export interface WebPlatform extends Pick<WasmHost, 'waysToStartWorkers' | 'yieldToEventLoop'> {
  build(): Promise<CompiledBuild>;
}

/** As a link in the page would be read. */
function addressOf(location: string | URL): URL {
  const page = memberOf(memberOf(globalThis, 'document'), 'baseURI');
  const base = page ?? memberOf(memberOf(globalThis, 'location'), 'href');
  try {
    return new URL(location, base as string | undefined);
  } catch {
    throw new InputError(
      `Cannot open ${String(location)}, since there are no files here. Give a whole URL, or the bytes.`,
    );
  }
}

/** A place with the web's interfaces, and none of Node's. */
export function webHost(platform: WebPlatform): Host {
  const { waysToStartWorkers, yieldToEventLoop } = platform;
  const wasm = once(
    async () => new WasmEngine({ ...(await platform.build()), waysToStartWorkers, yieldToEventLoop, warn }),
  );
  return {
    async engine(backend) {
      if (backend !== 'native') return wasm();
      throw new SetupError(
        "Only Node, Bun and Deno load the native engine. Leave out `backend`, or give 'wasm'.",
      );
    },
    kernelSettings: () => ({ instructionSets: 'relaxed_dot', kernels: 'measured' }),
    usableCores: () => Number(memberOf(memberOf(globalThis, 'navigator'), 'hardwareConcurrency')) || 1,
    openPath: (location, onProgress) => placeAt(addressOf(location), onProgress),
    decodeImage: (image, channels) =>
      decodeImage(typeof image === 'string' ? addressOf(image) : image, channels),
    yieldToEventLoop,
    warn,
  };
}
