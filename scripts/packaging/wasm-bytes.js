// Each build is text in a script of its own, which every bundler can carry and most load only when asked.
// It is gzipped first, since base64 of the plain bytes would compress a third worse.

export async function gzippedWasm(build) {
  const script = await (build === 'relaxed' ? import('./wasm-relaxed.js') : import('./wasm-simd.js'));
  const characters = atob(script.default);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  return bytes;
}
