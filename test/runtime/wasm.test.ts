// The WebAssembly engine beside the native one, and the options and inputs that came with it.
import fs from 'node:fs';
import path from 'node:path';
import sharp from 'sharp';
import * as st from 'sparsetorch';
import { InputError, Model, Pipeline } from 'sparsetorch/runtime';
import { expect, onTestFinished, test } from 'vitest';
import { root, scratch, seeded, writeFile } from '../helpers.js';
import { serve } from '../hosts/site.js';
import { tinyEncoder } from '../text-helpers.js';

const SAMPLE = path.join(root, 'test/releases/runtime-3/bert.safetensors');
const PHOTO = path.join(root, 'test/fixtures/portrait.jpg');

async function opened(open) {
  const model = await open;
  onTestFinished(() => model.close());
  return model;
}

async function exported(model, sample) {
  const outputDir = scratch();
  await st.exportRuntime(model.eval(), sample, { outputDir, int8: true });
  return outputDir;
}

test('it runs when asked, from both entry points and in every format', { timeout: 600_000 }, async () => {
  for (const modelPath of [
    SAMPLE,
    ...['runtime-1', '0.2.0/searched'].map((name) => path.join(root, 'test/releases', name)),
  ]) {
    const native = await opened(Pipeline.create({ modelPath }));
    const wasm = await opened(st.Pipeline.create({ modelPath, backend: 'wasm' }));
    expect([native.backend, wasm.backend]).toEqual(['native', 'wasm']);
    const { label, score } = await native.predict('good film');
    expect(await wasm.predict('good film')).toMatchObject({ label, score: expect.closeTo(score, 3) });
  }
});

test('wrong options and damaged files are refused as they are natively', async () => {
  await expect(Pipeline.create({ modelPath: SAMPLE, backend: 'gpu' })).rejects.toThrow(
    /backend must be 'native' or 'wasm'/,
  );
  await expect(Model.load(SAMPLE, { onProgress: 5 })).rejects.toThrow(/onProgress must be a function/);
  await expect(st.Pipeline.create({ modelPath: tinyEncoder(), backend: 'wasm' })).rejects.toThrow(
    /only exported models/,
  );
  const model = fs.readFileSync(SAMPLE);
  model[model.length - 9] ^= 1;
  await expect(Pipeline.create({ model, backend: 'wasm' })).rejects.toThrow(
    /not a whole runtime model: .*checksum/,
  );
});

test('many bad inputs leave it working', async () => {
  const model = await opened(Model.load(SAMPLE, { backend: 'wasm' }));
  const run = (id) => model.run({ input_ids: { data: Int32Array.of(2, id, 3), shape: [1, 3] } });
  const before = await run(7);
  // More than its stack could hold, if each left its frames behind.
  for (let count = 0; count < 2000; count++) await expect(run(1e6)).rejects.toThrow(InputError);
  await expect(run(1e6)).rejects.toThrow(/not in the model's vocabulary/);
  expect(await run(7)).toEqual(before);
});

test('threads change no result, and a long call leaves the event loop free', async () => {
  const config = {
    hidden_size: 256,
    intermediate_size: 1024,
    num_hidden_layers: 2,
    architectures: ['BertForTokenClassification'],
  };
  const folder = await exported(
    st.models.fromPretrained(tinyEncoder('bert', config)),
    st.randint(4, 30, [2, 8]),
  );
  const texts = Array.from({ length: 900 }, (_, at) => 'a good film '.repeat(1 + (at % 9)) + at);
  const [one, three] = await Promise.all(
    [1, 3].map((threads) => opened(Pipeline.create({ modelPath: folder, backend: 'wasm', threads }))),
  );
  const expected = await one.predict(texts);
  const before = performance.eventLoopUtilization();
  expect(await one.predict(texts)).toEqual(expected);
  expect(performance.eventLoopUtilization(before).utilization).toBeLessThan(0.7);
  expect(await three.predict(texts)).toEqual(expected);
  for (const at of [0, 8, 17]) expect(await three.predict(texts[at])).toEqual(expected[at]);
});

test('a download tells of its progress, and a page in its place is named', async () => {
  const folder = scratch();
  fs.cpSync(SAMPLE, path.join(folder, 'small/runtime.safetensors'));
  writeFile('small/index.html', '<!doctype html>', folder);
  writeFile('page.safetensors', '<!DOCTYPE html><title>App</title>', folder);
  const { address } = await serve(folder);
  const progress = [];
  await opened(Pipeline.create({ modelPath: `${address}small`, onProgress: (own) => progress.push(own) }));
  const { size } = fs.statSync(SAMPLE);
  expect(progress.map(({ total }) => total)).toEqual(progress.map(() => size));
  expect(progress.at(-1).loaded).toBe(size);
  await expect(Model.load(`${address}page.safetensors`)).rejects.toThrow(/answered with a page/);
});

test('an image may be a Blob, or pixels of any number of channels', async () => {
  const model = seeded(
    () => new st.nn.Sequential(new st.nn.Conv2d(3, 4, 8, { stride: 8 }), new st.nn.Flatten()),
  );
  const modelPath = await exported(model, st.rand([2, 3, 16, 16]));
  const pipeline = await opened(Pipeline.create({ task: 'image-classification', modelPath }));
  const pixelsOf = async (image) => {
    const { data, info } = await image.raw().toBuffer({ resolveWithObject: true });
    return { data, width: info.width, height: info.height };
  };
  const photo = () => sharp(PHOTO, { autoOrient: true, ignoreIcc: true });
  const forms = [
    new Blob([fs.readFileSync(PHOTO)]),
    await pixelsOf(photo()),
    await pixelsOf(photo().ensureAlpha()),
  ];
  expect(await pipeline.predict(forms)).toEqual(Array(3).fill(await pipeline.predict(PHOTO)));
  const grey = await photo().toColourspace('b-w').png().toBuffer();
  expect(await pipeline.predict(await pixelsOf(sharp(grey).toColourspace('b-w')))).toEqual(
    await pipeline.predict(grey),
  );
  await expect(pipeline.predict({ data: new Uint8Array(10), width: 2, height: 2 })).rejects.toThrow(
    /10 bytes came for 2 by 2/,
  );
  await expect(pipeline.predict({ data: new Float32Array(4), width: 2, height: 2 })).rejects.toThrow(
    /with bytes as data/,
  );
});
