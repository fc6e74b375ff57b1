// The two sides of bench/browser.ts, in the page.
const BATCH = 32;

async function openOurs({ threads, hidesRelaxedSimd }) {
  if (hidesRelaxedSimd) WebAssembly.validate = () => false;
  const { Pipeline } = await import('/runtime/web.js');
  const pipeline = await Pipeline.create({ modelPath: '/ours/runtime.safetensors', threads });
  return (texts) => pipeline.predict(texts);
}

/** With its smallest and fastest engine, and in batches sorted by length, which spare it most padding. */
async function openPeer({ threads, model }) {
  const { env, pipeline } = await import('/transformers/transformers.min.js');
  const engine = '/onnxruntime/ort-wasm-simd-threaded';
  Object.assign(env, { allowLocalModels: true, allowRemoteModels: false, localModelPath: '/peer/' });
  // Each first answer has a new profile, so filling a cache would only cost it time.
  Object.assign(env, { useBrowserCache: false, useWasmCache: false });
  env.backends.onnx.wasm.numThreads = threads;
  env.backends.onnx.wasm.wasmPaths = { mjs: `${engine}.mjs`, wasm: `${engine}.wasm` };
  const extract = await pipeline('feature-extraction', model, { dtype: 'q8', device: 'wasm' });
  return async (texts) => {
    const order = [...texts.keys()].sort((a, b) => texts[a].length - texts[b].length);
    const vectors = [];
    for (let start = 0; start < order.length; start += BATCH) {
      const rows = order.slice(start, start + BATCH);
      const batch = rows.map((row) => texts[row]);
      const { data, dims } = await extract(batch, { pooling: 'mean', normalize: true });
      for (const [at, row] of rows.entries()) vectors[row] = data.subarray(at * dims[1], (at + 1) * dims[1]);
    }
    return vectors;
  };
}

let embed;

async function secondsOf(work) {
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

globalThis.bench = {
  /** From before the library is imported to the first vector. */
  firstAnswer: (settings) =>
    secondsOf(async () => {
      embed = await (settings.isPeer ? openPeer : openOurs)(settings);
      await embed(['A man is playing a guitar.']);
    }),
  time: (batches) =>
    secondsOf(async () => {
      for (const batch of batches) await embed(batch);
    }),
  vectors: async (texts) => (await embed(texts)).map((vector) => Array.from(vector)),
};
