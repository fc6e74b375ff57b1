// The handler by itself. Shapes and statuses of text-embeddings-inference's routes are those of its OpenAPI document.
import fs from 'node:fs';
import Ajv from 'ajv';
import sharp from 'sharp';
import { createHandler } from 'sparsetorch/runtime/server';
import { expect, test } from 'vitest';
import { root } from '../helpers.js';
import { near, open, unit } from './helpers.js';

const LONG = `${'film '.repeat(60)}ann lives in paris`;

function asker(...given) {
  const handler = createHandler(...given);
  return async (path, body = undefined, init = {}) => {
    const isRaw = typeof body === 'string' || body instanceof Uint8Array || body instanceof ReadableStream;
    const sent = body && { method: 'POST', body: isRaw ? body : JSON.stringify(body), duplex: 'half' };
    const response = await handler(new Request(`http://localhost${path}`, { ...sent, ...init }));
    const text = await response.text();
    const isJson = response.headers.get('content-type') === 'application/json';
    return {
      status: response.status,
      headers: Object.fromEntries(response.headers),
      body: isJson ? JSON.parse(text) : text,
    };
  };
}

const refusal = (status, type, message = /./) => ({
  status,
  body: { error_type: type, error: expect.stringMatching(message) },
});

test('/embed, /similarity, /tokenize and /info', async () => {
  const pipeline = await open('embedder');
  const ask = asker({ mini: pipeline });
  const [good, bad] = await pipeline.predict(['good', 'bad film']);
  expect((await ask('/embed', { inputs: 'good' })).body).toEqual([near(unit(good))]);
  expect(
    (await ask('/', { inputs: ['good', 'bad film'], normalize: false, prompt_name: null })).body,
  ).toEqual([near(good), near(bad)]);
  const cosine = unit(good).reduce((total, value, at) => total + value * unit(bad)[at], 0);
  expect(
    (await ask('/similarity', { inputs: { source_sentence: 'good', sentences: ['bad film', 'good'] } })).body,
  ).toEqual(near([cosine, 1]));

  const cut = await ask('/embed', { inputs: [LONG, 'good'], other: 1 });
  expect(cut.headers).toMatchObject({ 'x-truncated-inputs': '1', 'x-ignored-fields': 'other' });
  expect(await ask('/embed', { inputs: LONG, truncate: false })).toMatchObject(
    refusal(413, 'Validation', /must have less than/),
  );
  const end = LONG.split(' ')
    .slice(2 - pipeline.maxLength)
    .join(' ');
  expect((await ask('/embed', { inputs: LONG, truncation_direction: 'Left' })).body).toEqual([
    near(unit(await pipeline.predict(end))),
  ]);

  const [tokens] = (await ask('/tokenize', { inputs: 'café film' })).body;
  expect(tokens.map(({ text, special, start, stop }) => [text, special, start, stop])).toEqual([
    ['[CLS]', true, null, null],
    ['café', false, 0, 5],
    ['film', false, 6, 10],
    ['[SEP]', true, null, null],
  ]);
  expect((await ask('/tokenize', { inputs: [LONG], add_special_tokens: false })).body[0]).toHaveLength(64);
  expect((await ask('/info')).body).toMatchObject({
    model_id: 'mini',
    model_type: { embedding: { pooling: 'mean' } },
    max_input_length: pipeline.maxLength,
    version: JSON.parse(fs.readFileSync(`${root}package.json`, 'utf8')).version,
  });
});

test('/predict and /rerank, and choosing a model', async () => {
  const [classifier, reranker] = [await open('classifier'), await open('reranker')];
  const ask = asker({ classifier, 'org/reranker': reranker }, { basePath: '/api' });
  const listFor = async (input) =>
    Object.entries((await classifier.predict(input)).scores)
      .sort(([, a], [, b]) => b - a)
      .map(([label, score]) => ({ label, score: expect.closeTo(score, 5) }));
  const [single, pair] = [await listFor('good'), await listFor({ text: 'good', textPair: 'film' })];
  expect((await ask('/api/predict', { inputs: 'good' })).body).toEqual(single);
  expect((await ask('/api/predict', { inputs: ['good', 'film'] })).body).toEqual(pair);
  expect((await ask('/api/predict', { inputs: [['good'], ['good', 'film']] })).body).toEqual([single, pair]);
  const [first, second] = (await ask('/api/predict', { inputs: 'good', raw_scores: true })).body;
  const { scores } = await classifier.predict('good');
  expect(first.score - second.score).toBeCloseTo(Math.log(scores[first.label] / scores[second.label]), 4);

  const request = { query: 'film', texts: ['good film', 'paris'] };
  const ranked = await reranker.predict({ query: 'film', documents: request.texts });
  expect((await ask('/api/rerank', { ...request, return_text: true })).body).toEqual(
    ranked.map(({ index, score }) => ({
      index,
      text: request.texts[index],
      score: expect.closeTo(score, 5),
    })),
  );
  const [{ score: logit }] = (await ask('/api/models/org/reranker/rerank', { ...request, raw_scores: true }))
    .body;
  expect(1 / (1 + Math.exp(-logit))).toBeCloseTo(ranked[0].score, 5);
  expect(await ask('/api/models/classifier/rerank', request)).toMatchObject(refusal(424, 'Backend'));
  expect((await ask('/api/models/other/info')).status).toBe(404);
  expect((await ask('/rerank', request)).status).toBe(404);
});

test("tags and answers have Python's offsets", async () => {
  const ask = asker({
    tagger: await open('tagger'),
    answerer: await open('answerer'),
    filler: await open('filler'),
  });
  const text = '🙂 ann 🙂 lives in paris';
  const cut = ({ start, end }) => [...text].slice(start, end).join('');
  const { body: entities } = await ask('/token-classification', { inputs: text });
  expect(entities.at(-1).end).toBe([...text].length);
  expect(entities.map(cut)).toEqual(entities.map(({ word }) => word));
  const { body: found } = await ask('/question-answering', { inputs: { question: 'where', context: text } });
  expect([cut(found), found.answer === '']).toEqual([found.answer, false]);
  const { body: fills } = await ask('/fill-mask', { inputs: 'a [MASK] film', parameters: { top_k: 2 } });
  expect(fills.map(({ sequence }) => sequence)).toEqual([0, 1].map((at) => `a ${fills[at].token_str} film`));
});

test('an image comes as bytes or base64, and never by its path', async () => {
  const pipeline = await open('images');
  const ask = asker(pipeline, { maxImagePixels: 1e6 });
  const file = `${root}test/fixtures/portrait.jpg`;
  const bytes = await sharp(file).resize(64).png().toBuffer();
  const { top } = await pipeline.predict(bytes);
  expect((await ask('/', bytes)).body).toEqual(top);
  expect(
    (await ask('/image-classification', { inputs: bytes.toString('base64'), parameters: { top_k: 2 } })).body,
  ).toEqual(top.slice(0, 2));
  expect(await ask('/image-classification', { inputs: file })).toMatchObject(
    refusal(422, 'Validation', /opens no path/),
  );
  const svg = Buffer.from('<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>');
  expect((await ask('/', svg, { headers: { 'content-type': 'image/svg+xml' } })).status).toBe(415);
  expect((await ask('/', await sharp(bytes).resize(1200, 1200).png().toBuffer())).status).toBe(413);
  expect((await ask('/', bytes.subarray(0, 60))).status).toBe(422);
});

test('bad requests get their statuses, and none reaches the model', async () => {
  const ask = asker(await open('embedder'), { maxInputs: 3, maxBodyBytes: 1000, timeoutSeconds: 1 });
  const endless = new ReadableStream({ pull: (controller) => controller.enqueue(new Uint8Array(100)) });
  for (const [body, expected] of [
    ['{"inputs": ', refusal(400, 'Validation', /not valid JSON/)],
    [Uint8Array.of(0x22, 0xff, 0x22), refusal(400, 'Validation', /UTF-8/)],
    [[], refusal(422, 'Validation', /JSON object/)],
    [{}, refusal(422, 'Validation', /'inputs' is missing/)],
    [{ inputs: ['a', null] }, refusal(422, 'Validation', /'inputs' must be/)],
    [{ inputs: [[1, -1]] }, refusal(422, 'Validation')],
    [{ inputs: 'a', prompt_name: 'other' }, refusal(422, 'Validation', /no prompt/)],
    [{ inputs: [] }, refusal(400, 'Empty')],
    [{ inputs: [...'abcd'] }, refusal(413, 'Validation', /may have 3/)],
    [{ inputs: 'a'.repeat(1000) }, refusal(413, 'Validation', /1000 bytes/)],
    [endless, refusal(413, 'Validation', /1000 bytes/)],
    [`{"inputs":${'['.repeat(99)}`, refusal(413, 'Validation', /nested/)],
    [new ReadableStream(), refusal(408, 'Validation')],
  ]) {
    expect(await ask('/embed', body)).toMatchObject(expected);
  }
  expect(await ask('/embed')).toMatchObject({ status: 405, headers: { allow: 'POST' } });
  const { body: metrics } = await ask('/metrics');
  expect(metrics).toContain('sparsetorch_requests_total{route="/embed",status="413"} 4\n');
  expect(metrics).toContain('sparsetorch_tokens_total{route="/embed"} 0\n');
  expect((await ask('/embed', { inputs: `"\\${'['.repeat(99)}` })).status).toBe(200);
});

test('a full queue gives 429, a closed model 503, and a key guards all but the open pages', async () => {
  const pipeline = await open('slow', { maxQueue: 1 });
  const ask = asker(pipeline);
  const running = pipeline.predict(Array(200).fill(LONG), { tooLong: 'cut' });
  expect(await ask('/embed', { inputs: 'a' })).toMatchObject({
    ...refusal(429, 'Overloaded'),
    headers: { 'retry-after': '1' },
  });
  await running;
  const guarded = asker(pipeline, { apiKey: 'key' });
  const statuses = ['/health', '/metrics', '/info', '/nothing'].map(
    async (path) => (await guarded(path)).status,
  );
  expect(await Promise.all(statuses)).toEqual([200, 200, 401, 401]);
  expect(() => createHandler(pipeline, { apiKey: '' })).toThrow(/API key must/);
  expect(() => createHandler({ a: Promise.resolve(pipeline) })).toThrow(/await/);
  await pipeline.close();
  expect([await ask('/health'), await ask('/embed', { inputs: 'a' })]).toMatchObject(
    Array(2).fill(refusal(503, 'Unhealthy')),
  );
});

test("the OpenAPI document's schemas accept what the routes do", async () => {
  const ask = asker(await open('embedder'));
  const { paths } = (await ask('/openapi.json')).body;
  expect(Object.keys(paths)).toEqual(
    expect.arrayContaining(['/v1/embeddings', '/v2/rerank', '/predict', '/health']),
  );
  const accepts = new Ajv().compile(
    paths['/v1/embeddings'].post.requestBody.content['application/json'].schema,
  );
  for (const body of [
    { input: 'a' },
    { input: [[7]], dimensions: 2 },
    { input: 1 },
    {},
    { input: 'a', encoding_format: 'hex' },
  ]) {
    expect([body, accepts(body)]).toEqual([body, (await ask('/v1/embeddings', body)).status === 200]);
  }
});
