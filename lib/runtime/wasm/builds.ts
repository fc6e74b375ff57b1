// The engine's two WebAssembly builds, and the choice between them.
import { messageOf, SetupError } from '../support/errors.js';
import { type WasmMemory, type WasmModule, webAssembly } from './web-assembly.js';

/** With SIMD128 alone, and with relaxed SIMD too. */
export const WASM_BUILDS = ['simd', 'relaxed'] as const;

/** One of `WASM_BUILDS`. */
export type WasmBuild = (typeof WASM_BUILDS)[number];

/** A module of one function, which takes the relaxed dot product of its vector with itself. */
const RELAXED_PROBE = Uint8Array.of(
  ...[0x00, 0x61, 0x73, 0x6d, 1, 0, 0, 0],
  ...[1, 6, 1, 0x60, 1, 0x7b, 1, 0x7b],
  ...[3, 2, 1, 0],
  ...[10, 13, 1, 11, 0, 0x20, 0, 0x20, 0, 0x20, 0, 0xfd, 0x93, 0x02, 0x0b],
);

/** In pages. native/runtime/build.json has the first and the largest, and a phone may not grant that. */
const FIRST_PAGES = 16;
const MOST_PAGES = [65535, 16384, 4096];

/** A memory for one model. */
export function newMemory(shared: boolean, limits: number[] = MOST_PAGES): WasmMemory {
  try {
    return new (webAssembly().Memory)({ initial: FIRST_PAGES, maximum: limits[0], shared });
  } catch (error) {
    if (limits.length > 1) return newMemory(shared, limits.slice(1));
    throw error;
  }
}

/** A module says in one bit whether its memory is shared. Setting that here spares two further builds. */
function markMemoryShared(bytes: Uint8Array): void {
  const memoryImport = new TextEncoder().encode('\x03env\x06memory\x02');
  const start = bytes.findIndex((_, at) => memoryImport.every((byte, next) => bytes[at + next] === byte));
  bytes[start + memoryImport.length] |= 0b10;
}

/** A build that is ready to run. */
export interface CompiledBuild {
  module: WasmModule;
  sharesMemory: boolean;
}

/** Compiles the fastest build that can run here. Only that one is read. */
export async function compileBestBuild(
  bytesOf: (build: WasmBuild) => Promise<Uint8Array>,
  { allowsRelaxed = true, sharesMemory }: { allowsRelaxed?: boolean; sharesMemory: boolean },
): Promise<CompiledBuild> {
  try {
    const isRelaxed = allowsRelaxed && webAssembly().validate(RELAXED_PROBE);
    const bytes = await bytesOf(isRelaxed ? 'relaxed' : 'simd');
    if (sharesMemory) markMemoryShared(bytes);
    return { module: await webAssembly().compile(bytes), sharesMemory };
  } catch (error) {
    if (error instanceof SetupError) throw error;
    throw new SetupError(
      `The WebAssembly engine does not load here: ${messageOf(error).replace(/\.?\s*$/, '')}. It needs WebAssembly with SIMD, ` +
        "and a content security policy must allow 'wasm-unsafe-eval'.",
    );
  }
}
