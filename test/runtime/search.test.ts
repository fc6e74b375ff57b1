// What a search service needs around an embedder: lengths, pieces, packed vectors and the best of them.
import fs from 'node:fs';
import path from 'node:path';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { Pipeline, VectorIndex } from 'sparsetorch/runtime';
import { expect, onTestFinished, test } from 'vitest';
import { packerFor } from '../../dist/runtime/vectors/packing.js';
import { captureWarnings, cli, cliJson, fixture, scratch, seeded, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const LONG = 'a good film, and a bad one '.repeat(20);

async function embedder(folder = tinyEncoder()) {
  const warnings = captureWarnings();
  const pipeline = await st.Pipeline.create({ task: 'feature-extraction', modelPath: folder });
  onTestFinished(() => pipeline.close());
  warnings.length = 0;
  return { pipeline, warnings };
}

async function exportedEmbedder() {
  const folder = scratch();
  await cliJson([
    'export',
    tinyEncoder(),
    '--task',
    'feature-extraction',
    '--format',
    'runtime',
    '--output-dir',
    folder,
  ]);
  return folder;
}

test('a long text is cut with one warning, cut in silence, or refused', async () => {
  const { pipeline, warnings } = await embedder();
  const [exact, over] = [32, 33].map((count) => 'a '.repeat(count));
  expect([pipeline.maxLength, pipeline.dimensions, await pipeline.countTokens([exact, over, ''])]).toEqual([
    34,
    32,
    [34, 35, 2],
  ]);
  await pipeline.predict(exact, { tooLong: 'refuse' });
  await expect(pipeline.predict([exact, over], { tooLong: 'refuse' })).rejects.toThrow(
    /reads only 34 tokens/,
  );
  const cut = await pipeline.predict(over, { tooLong: 'cut' });
  await pipeline.predict(exact);
  expect(warnings).toEqual([]);
  expect([await pipeline.predict(over), await pipeline.predict(over)]).toEqual([cut, cut]);
  expect(warnings).toEqual([expect.stringMatching(/more than the 34 tokens/)]);
  await expect(pipeline.predict('a', { tooLong: 'drop' })).rejects.toThrow(/one of cut, refuse, split/);
  await expect(pipeline.predict(LONG, { tooLong: 'split', overlap: 30 })).rejects.toThrow(/16 at most/);
});

test.each(['bert', 'roberta'])("%s's pieces fit, overlap, and leave nothing out", async (family) => {
  const { pipeline } = await embedder(tinyEncoder(family));
  const word = fc.constantFrom('a ', 'film ', 'wonderful', ', ', '\n\n', '東京', '😀', 'é', ' '.repeat(300));
  const property = fc.asyncProperty(fc.array(word, { size: 'large' }), fc.nat(8), async (words, overlap) => {
    const text = words.join('');
    const options = { prompt: 'who: ' };
    const pieces = await pipeline.predict(text, { ...options, tooLong: 'split', overlap });
    const texts = pieces.map(({ start, end }) => text.slice(start, end));
    expect(pieces.map(({ result }) => result)).toEqual(
      await pipeline.predict(texts, { ...options, tooLong: 'refuse' }),
    );
    expect([pieces[0].start, pieces.at(-1).end]).toEqual([0, text.length]);
    for (const [at, { start }] of pieces.slice(1).entries())
      expect(text.slice(pieces[at].end, start).trim()).toBe('');
    expect(texts.every((own) => own.isWellFormed())).toBe(true);
  });
  await fc.assert(property, { seed: 1, numRuns: 15 });
  const [first, second] = await pipeline.predict(LONG, { tooLong: 'split', overlap: 6 });
  expect(await pipeline.countTokens(LONG.slice(second.start, first.end))).toBeGreaterThanOrEqual(2 + 6);
  expect(LONG[first.end]).toBe(' ');
});

test('vectors are packed as sentence-transformers packs them', async () => {
  const { vectors, ranges, packed } = fixture('packing');
  for (const [precision, expected] of Object.entries(packed)) {
    const pack = packerFor(precision, precision.endsWith('int8') ? ranges : undefined);
    expect(vectors.map((vector) => [...pack(Float32Array.from(vector))])).toEqual(expected);
  }
  const { pipeline } = await embedder();
  const whole = await pipeline.predict('a good film', { truncateDim: 16, normalize: true });
  const bytes = await pipeline.predict('a good film', { truncateDim: 16, precision: 'int8' });
  expect([...bytes].map((level) => ((level + 1) * 2.5) / 255)).toEqual(
    [...whole].map((value) => expect.closeTo(value, 1.9)),
  );
  await expect(pipeline.predict('a', { precision: 'int8', ranges })).rejects.toThrow(/each with 32 numbers/);
  await expect(pipeline.predict('a', { precision: 'int4' })).rejects.toThrow(/must be one of float32/);
});

test.each([
  ['float32', 'native'],
  ['int8', 'native'],
  ['int8', 'wasm'],
  ['uint8', 'native'],
  ['binary', 'native'],
  ['ubinary', 'native'],
])('an index of %s finds what libtorch does, in %s', { timeout: 600_000 }, async (precision, backend) => {
  const hasBits = precision.endsWith('binary');
  const values = seeded(() => st.randint(-128, 128, [1001, 40]).to('float32'));
  const counted = hasBits ? values.gt(0).to('float32').mul(2).sub(1) : values;
  const ranges = precision.endsWith('int8') ? [Array(40).fill(-128), Array(40).fill(127)] : undefined;
  const vectors = values.tolist().map((row) => packerFor(precision, ranges)(Float32Array.from(row)));
  const index = await VectorIndex.create(vectors, { precision, backend });
  const scores = counted.matmul(counted.select(0, 7)).tolist();
  const expected = scores.map((score, at) => ({ index: at, score })).sort((a, b) => b.score - a.score);
  expect(await index.search(vectors[7])).toEqual(expected.slice(0, 10));
  expect(await index.search(vectors[7], { topK: 5000 })).toEqual(expected);
  await expect(index.search(vectors[7].slice(1))).rejects.toThrow(/where the first vector has/);
  await index.close();
  await expect(index.search(vectors[7])).rejects.toThrow(/closed/);
});

test('an index refuses vectors of another kind', async () => {
  await expect(VectorIndex.create([new Int8Array(4)])).rejects.toThrow(/Vector 0 must be a Float32Array/);
  await expect(VectorIndex.create([Float32Array.of(NaN)])).rejects.toThrow(/NaN/);
  await expect(VectorIndex.create([])).rejects.toThrow(/array of 1 to/);
});

test("a reranker's topK gives the start of its whole order", async () => {
  const modelPath = tinyEncoder('bert', { architectures: ['BertForSequenceClassification'], num_labels: 1 });
  const reranker = await st.Pipeline.create({ task: 'text-ranking', modelPath });
  const input = { query: 'film', documents: ['good', 'bad', 'paris', 'a film'] };
  expect(await reranker.predict(input, { topK: 2 })).toEqual((await reranker.predict(input)).slice(0, 2));
});

test("E5 gets its card's prefixes, in its export too, and asks for one", async () => {
  const folder = path.join(scratch(), 'e5-small-v2');
  fs.cpSync(tinyEncoder(), folder, { recursive: true });
  const modelPath = scratch();
  await cliJson([
    'export',
    folder,
    '--task',
    'feature-extraction',
    '--format',
    'runtime',
    '--output-dir',
    modelPath,
  ]);
  for (const source of [folder, modelPath]) {
    const { pipeline, warnings } = await embedder(source);
    expect(await pipeline.predict('a', { promptName: 'document' })).toEqual(
      await pipeline.predict('a', { prompt: 'passage: ' }),
    );
    expect(warnings).toEqual([]);
    await pipeline.predict('a');
    expect(warnings).toEqual([expect.stringContaining('trained with a prefix')]);
  }
});

const rowsIn = (file) => {
  const bytes = fs.readFileSync(file);
  const [, rows, width] = /'shape': \((\d+), (\d+)\)/.exec(bytes.toString('latin1', 0, 128)).map(Number);
  return Array.from(
    { length: rows },
    (_, row) => new Int8Array(bytes.subarray(128 + row * width, 128 + (row + 1) * width)),
  );
};

test('predict writes a matrix row for row, and goes on after a kill', async () => {
  const modelPath = await exportedEmbedder();
  const pipeline = await Pipeline.create({ modelPath });
  const output = path.join(scratch(), 'out.npy');
  const args = (file) => [
    'predict',
    '--model',
    modelPath,
    '--data',
    file,
    '--precision',
    'int8',
    '--output-file',
    output,
  ];
  const packed = (texts) => pipeline.predict(texts, { precision: 'int8' });
  for (const name of ['names.txt', 'names.csv']) {
    await cliJson(args(writeFile(name, 'Ann\n\nParis\n\n')));
    expect(rowsIn(output)).toEqual(await packed(['Ann', '', 'Paris']));
  }

  const texts = Array.from({ length: 20_000 }, (_, at) => `a good film ${at}`);
  const file = writeFile('texts.txt', texts.join('\n'));
  const onStart = (child) => {
    const watch = setInterval(() => fs.existsSync(`${output}.partial.json`) && child.kill('SIGKILL'), 2);
    child.on('exit', () => clearInterval(watch));
  };
  expect((await cli(args(file), { onStart })).signal).toBe('SIGKILL');
  fs.appendFileSync(`${output}.partial`, 'half a row');
  expect((await cli(args(file))).stderr).toMatch(/an earlier run answered [\d,]+ rows/);
  expect(
    Buffer.concat(rowsIn(output).map((row) => Buffer.from(row.buffer))).equals(
      Buffer.concat((await packed(texts)).map((row) => Buffer.from(row.buffer))),
    ),
  ).toBe(true);
  expect(fs.readdirSync(path.dirname(output))).toEqual(['out.npy']);
});

const WORDS = 'a good bad film who lives in paris was very the ann'.split(' ');
const passages = () => {
  const rows = seeded(() => st.randint(0, WORDS.length, [240, 14])).tolist();
  return writeFile(
    'passages.csv',
    `text\n${rows.map((row) => row.map((at) => WORDS[at]).join(' ')).join('\n')}`,
  );
};

test('evaluate shows what fewer bits and fewer dimensions cost', async () => {
  captureWarnings();
  const options = { model: await exportedEmbedder(), data: passages(), use: 'search' };
  const [bytes, bits] = await Promise.all(
    [{ precision: 'int8' }, { precision: 'binary', truncateDim: 16 }].map((form) =>
      st.evaluate({ ...options, ...form }),
    ),
  );
  expect(bytes.kept.share).toBeGreaterThan(0.9);
  expect(bits.kept.share).toBeLessThan(bytes.kept.share - 0.1);
  expect(bits.notes).toContainEqual(expect.stringContaining('stored as 16 dimensions, binary'));
});

test("a model for queries alone says so, and is judged on the original's index", async () => {
  const warnings = captureWarnings();
  const model = tinyEncoder();
  const options = {
    model,
    task: 'feature-extraction',
    data: passages(),
    outputDir: scratch(),
    progress: false,
  };
  const report = await st.compress({ ...options, only: 'queries', keep: 0.9, time: 6 });
  expect(report).toMatchObject({
    only: 'queries',
    use: 'search',
    isOriginal: false,
    keptOnOldIndex: undefined,
  });
  await expect(st.compress({ ...options, time: 6 })).rejects.toThrow(/holds the result for another/);
  for (const modelPath of [options.outputDir, path.join(options.outputDir, 'checkpoint')]) {
    const pipeline = await st.Pipeline.create({ modelPath });
    warnings.length = 0;
    await pipeline.predict('a good film');
    expect(warnings).toEqual([]);
    await pipeline.predict('a good film', { promptName: 'document' });
    expect(warnings).toEqual([expect.stringContaining('for queries alone')]);
  }
  const judged = { model: options.outputDir, data: options.data };
  await expect(st.evaluate(judged)).rejects.toThrow(/Name that model with --against/);
  const { kept, notes } = await st.evaluate({ ...judged, against: model });
  expect(kept.share).toBeGreaterThan(0.8);
  expect(notes).toContainEqual(expect.stringContaining("the other model's index"));
});
