// Each build is text in a script of its own, which every bundler can carry and most load only when asked.
import { fromBase64 } from '../../dist/runtime/wasm/builds.js';

export async function wasmBytes(build) {
  const script = await (build === 'relaxed' ? import('./wasm-relaxed.js') : import('./wasm-simd.js'));
  return fromBase64(script.default);
}
