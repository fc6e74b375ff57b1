// What calls may expect of one another. These tests count work and compare orders, and time nothing.
import fs from 'node:fs';
import * as st from 'sparsetorch';
import { Model, Pipeline, QueueFullError } from 'sparsetorch/runtime';
import { describe, expect, test, vi } from 'vitest';
import { RuntimeTokenizer } from '../../dist/runtime/tokenizer/tokenizer.js';
import { captureWarnings } from '../helpers.js';
import { exported, open } from '../server/helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const SENTENCE = 'ann lives in a very good cafe in paris and bob in rome';
const aMoment = () => new Promise((resolve) => setTimeout(resolve, 20));

describe.each([
  ['an export', () => open('slow')],
  ['WebAssembly', () => open('slow', { backend: 'wasm' })],
  [
    "the main package's checkpoint",
    () =>
      st.Pipeline.create({
        modelPath: tinyEncoder('bert', { hidden_size: 256, intermediate_size: 2048, num_hidden_layers: 2 }),
      }),
  ],
])('%s', (_, create) => {
  test('answers a short call long before a bulk one, and stops the bulk one when it is aborted', async () => {
    const pipeline = await create();
    const alone = await pipeline.predict('good film');
    const encode = vi.spyOn(RuntimeTokenizer.prototype, 'encode');
    const controller = new AbortController();
    const bulk = pipeline.predict(Array(200_000).fill(SENTENCE), { signal: controller.signal });
    await aMoment();
    expect(await pipeline.predict('good film')).toEqual(alone);
    controller.abort();
    await expect(bulk).rejects.toMatchObject({ name: 'AbortError' });
    await pipeline.close();
    await aMoment();
    expect(encode.mock.calls.length).toBeLessThan(5000);
  });

  test('takes its inputs at the call, and answers what it has accepted before it closes', async () => {
    const pipeline = await create();
    const expected = await pipeline.predict(SENTENCE);
    const buffer = Array(600).fill(SENTENCE);
    const answers = pipeline.predict(buffer);
    buffer.fill('other').length = 1;
    const closing = pipeline.close();
    await expect(pipeline.predict('late')).rejects.toThrow(/has been closed/);
    await closing;
    expect(await answers).toEqual(Array(600).fill(expected));
  });
});

test("lists inside an input, and an image's bytes, are taken at the call", async () => {
  const [reranker, images] = [await open('reranker'), await open('images')];
  const input = { query: 'film', documents: Array(300).fill('good') };
  const image = { data: new Uint8Array(28 * 28).map((_, at) => at), width: 28, height: 28 };
  const expected = [await reranker.predict(input), await images.predict(Array(20).fill(image))];
  const answers = Promise.all([reranker.predict(input), images.predict(Array(20).fill(image))]);
  input.documents.length = 0;
  image.data.fill(0);
  expect(await answers).toEqual(expected);
});

test('the queue is bounded in tokens, yet takes any one call, and a short one beside it', async () => {
  const pipeline = await open('slow', { maxQueueTokens: 3000 });
  const bulk = () => pipeline.predict(Array(400).fill(SENTENCE));
  const calls = [bulk(), bulk(), pipeline.predict('good')];
  await expect(bulk()).rejects.toThrow(QueueFullError);
  await Promise.all(calls);
  expect(await bulk()).toHaveLength(400);
  await expect(Pipeline.create({ modelPath: 'any', maxQueueTokens: 0 })).rejects.toThrow(
    /maxQueueTokens must/,
  );
});

test.runIf(process.platform === 'linux')('models share their threads', async () => {
  const threadCount = () => fs.readdirSync('/proc/self/task').length;
  const pipelines = [await open('slow', { threads: 7 })];
  const before = threadCount();
  for (const name of ['embedder', 'classifier', 'tagger']) pipelines.push(await open(name, { threads: 7 }));
  await Promise.all(pipelines.map((pipeline) => pipeline.predict(Array(100).fill(SENTENCE))));
  expect(threadCount()).toBeLessThan(before + 6);
});

test.each([
  ['tagger', (text) => text],
  ['answerer', (context) => ({ question: 'where', context })],
])('the %s tokenizes a long text in sections, and no more of it once aborted', async (name, inputOf) => {
  const pipeline = await open(name);
  const encode = vi.spyOn(RuntimeTokenizer.prototype, 'encode');
  const signal = AbortSignal.timeout(20);
  await expect(pipeline.predict(inputOf(`${SENTENCE} `.repeat(400_000)), { signal })).rejects.toThrow();
  await aMoment();
  const lengths = encode.mock.calls.map(([text, options]) => (options?.pair ?? text).length);
  await aMoment();
  expect(encode.mock.calls).toHaveLength(lengths.length);
  expect(Math.max(...lengths)).toBeLessThan(10_000);
});

test('a long text is counted exactly', async () => {
  const pipeline = await open('embedder');
  const inOne = (await pipeline.countTokens(`${SENTENCE} 🙂`)) - 2;
  expect(await pipeline.countTokens(`${SENTENCE} 🙂  `.repeat(900))).toBe(900 * inOne + 2);
});

test('mistakes are named', async () => {
  captureWarnings();
  const model = await Model.load(await exported('classifier'));
  await expect(model.run({ input_ids: { data: [2, null, 3], shape: [1, 3] } })).rejects.toThrow(
    /only numbers/,
  );
  await expect(model.run({ input_ids: { data: [2, '7', 3], shape: [1, 3] } })).rejects.toThrow(st.InputError);
  await model.close();
  await expect((await open('reranker')).predict('a text')).rejects.toThrow(/is a reranker/);
  await expect((await open('embedder')).predict('a', { truncate: true })).rejects.toThrow(/tooLong/);
  await expect(open('embedder', { task: 'ner' })).rejects.toThrow(/Leave the task out/);
});
