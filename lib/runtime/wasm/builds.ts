// The engine's two WebAssembly builds, and the choice between them.
import { messageOf, SetupError } from '../support/errors.js';
import { type WasmModule, webAssembly } from './web-assembly.js';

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

/** Compiles the fastest build that can run here. Only that one is read. */
export async function compileBestBuild(
  bytesOf: (build: WasmBuild) => Promise<Uint8Array>,
  allowsRelaxed: boolean = true,
): Promise<WasmModule> {
  try {
    const isRelaxed = allowsRelaxed && webAssembly().validate(RELAXED_PROBE);
    return await webAssembly().compile(await bytesOf(isRelaxed ? 'relaxed' : 'simd'));
  } catch (error) {
    if (error instanceof SetupError) throw error;
    throw new SetupError(
      `The WebAssembly engine does not load here: ${messageOf(error).replace(/\.?\s*$/, '')}. It needs WebAssembly with SIMD, ` +
        "and a content security policy must allow 'wasm-unsafe-eval'.",
    );
  }
}
