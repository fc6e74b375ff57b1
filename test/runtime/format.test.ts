import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import fc from 'fast-check';
import * as st from 'sparsetorch';
import { InputError, Model, Pipeline } from 'sparsetorch/runtime';
import { expect, onTestFinished, test } from 'vitest';
import { captureWarnings, cli, cliJson, root, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';
import { parseModelFile, pathsIn, sealModelFile, valueAt } from './model-file.js';

const FORMAT_1 = path.join(root, 'test/releases/runtime-1');
const FORMAT_2 = path.join(root, 'test/releases/0.2.0/searched');
const FORMAT_3 = path.join(root, 'test/releases/runtime-3');
const TEXTS = ['a good film', 'Zürich 東京 [MASK]'];

const bytesOf = (folder) => fs.readFileSync(path.join(folder, 'runtime.safetensors'));

async function answersOf(options, kind = Pipeline) {
  const pipeline = await kind.create(options);
  return pipeline.predict(TEXTS).finally(() => pipeline.close());
}

async function exported(family = 'bert') {
  const head = family === 'bert' ? 'Bert' : 'Roberta';
  const model = st.models.fromPretrained(
    tinyEncoder(family, { architectures: [`${head}ForSequenceClassification`] }),
  );
  const outputDir = scratch();
  await st.exportRuntime(model, st.randint(4, 30, [2, 8]), { outputDir, int8: true });
  return outputDir;
}

/** Serves folders on loopback, by the first part of the path. */
async function serving(folders) {
  const requests = [];
  const server = http.createServer((request, response) => {
    const [, folder, name = ''] = new URL(request.url, 'http://x').pathname.split('/');
    requests.push(request.url);
    if (folder === 'busy') return response.writeHead(503).end();
    if (folder === 'cut')
      return response.writeHead(200, { 'content-length': 99 }).write('x', () => response.destroy());
    const file = path.join(folders[folder] ?? '/nowhere', name);
    if (!fs.statSync(file, { throwIfNoEntry: false })?.isFile()) return response.writeHead(404).end();
    response.end(fs.readFileSync(file));
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => void server.close());
  return { base: `http://127.0.0.1:${server.address().port}`, requests };
}

test.each(['bert', 'roberta'])(
  'the one file of %s is the whole model, by any way of naming it',
  async (family) => {
    const folder = await exported(family);
    const expected = await answersOf({ modelPath: folder });
    const bytes = bytesOf(folder);
    const file = writeFile('my model.bin', bytes);
    const alone = path.dirname(writeFile('runtime.safetensors', bytes));
    const { base, requests } = await serving({ alone });
    const unaligned = Buffer.concat([Buffer.alloc(3), bytes]).subarray(3);
    const paths = [
      file,
      alone,
      pathToFileURL(file),
      pathToFileURL(alone).href,
      `${base}/alone`,
      `${base}/alone/?key=1`,
      new URL(`${base}/alone/runtime.safetensors`),
    ];
    const sources = [
      ...paths.map((modelPath) => ({ modelPath })),
      { model: unaligned },
      { model: new Uint8Array(bytes).buffer },
    ];
    for (const kind of [Pipeline, st.Pipeline]) {
      for (const source of sources) expect(await answersOf(source, kind)).toEqual(expected);
    }
    expect(requests).toContain('/alone/runtime.safetensors?key=1');
    expect(await cliJson(['predict', '--model', file, ...TEXTS])).toEqual(expected);
    const model = await Model.load(bytes);
    expect((await model.run({ input_ids: { data: [2, 3], shape: [1, 2] } })).logits.shape).toEqual([1, 2]);
  },
);

test('a stored file of format 3 answers as it did', async () => {
  const expected = JSON.parse(fs.readFileSync(path.join(FORMAT_3, 'expected.json'), 'utf8'));
  for (const [name, scores] of Object.entries(expected)) {
    const results = await answersOf({ modelPath: path.join(FORMAT_3, name) });
    expect(results.map(({ scores: own }) => own.LABEL_0)).toEqual(
      scores.map((score) => expect.closeTo(score, 3)),
    );
  }
});

test('a folder keeps the names of its files, and the file is one that safetensors readers take', async () => {
  const folder = await exported();
  expect(fs.readdirSync(folder)).toEqual(
    expect.arrayContaining(['config.json', 'runtime.json', 'runtime.safetensors', 'tokenizer.json']),
  );
  const bytes = bytesOf(folder);
  const { header, data } = parseModelFile(bytes);
  const { __metadata__: metadata, ...tensors } = header;
  const offsets = Object.values(tensors).flatMap(({ data_offsets }) => data_offsets);
  // No gaps and no overlaps.
  expect([...offsets, data.length].filter((_, at) => at % 2 === 0)).toEqual([
    0,
    ...offsets.filter((_, at) => at % 2 === 1),
  ]);
  expect(metadata.requires).toEqual(
    expect.arrayContaining(['op:linear', 'encoding:int8', 'tokenizer:WordPiece', 'task:text-classification']),
  );
  expect(await answersOf({ model: sealModelFile({ header, data }) })).toEqual(
    await answersOf({ model: bytes }),
  );
});

test('formats 1 and 2 open by their folder, their weights and a URL, but not as bytes', async () => {
  const { base } = await serving({ 1: FORMAT_1, 2: FORMAT_2 });
  for (const [version, folder] of [
    [1, FORMAT_1],
    [2, FORMAT_2],
  ]) {
    const expected = await answersOf({ modelPath: folder });
    for (const modelPath of [path.join(folder, 'runtime.safetensors'), `${base}/${version}`]) {
      expect(await answersOf({ modelPath })).toEqual(expected);
    }
    await expect(answersOf({ model: bytesOf(folder) })).rejects.toThrow('give its whole folder');
  }
});

test('a change to any byte is refused', async () => {
  const bytes = bytesOf(await exported());
  const header = 8 + Number(bytes.readBigUInt64LE());
  const place = fc.oneof(fc.nat(header), fc.nat(bytes.length - 1), fc.constant(bytes.length - 1));
  const property = fc.asyncProperty(place, fc.nat(7), async (at, bit) => {
    const changed = Buffer.from(bytes);
    changed[at] ^= 1 << bit;
    await expect(Pipeline.create({ model: changed })).rejects.toThrow(InputError);
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
  const zeroed = Buffer.from(bytes).fill(0, Math.floor(0.99 * bytes.length));
  for (const model of [zeroed, Buffer.concat([bytes, Buffer.of(0)])]) {
    await expect(Pipeline.create({ model })).rejects.toThrow(
      'do not match its checksum. Copy or export it again',
    );
  }
  await expect(Pipeline.create({ model: bytes.subarray(0, -1) })).rejects.toThrow(
    'not a whole runtime model',
  );
});

test.each([
  ['runtime format 4', (metadata) => (metadata.format_version = '4')],
  ['op:scan', (metadata) => metadata.requires.push('op:scan')],
  ['tokenizer:WordLevel', (metadata) => metadata.requires.push('tokenizer:WordLevel')],
  ['cascade', (metadata) => metadata.requires.push('cascade')],
  ['op:scan', (metadata) => (metadata.program.steps[1].op = 'scan')],
  ['key:dilated', (metadata) => (metadata.program.steps[1].dilated = true)],
  ['encoding:int2', (metadata) => (metadata.program.steps[0].weight.encoding = 'int2')],
])('a file that needs %s is refused by that name', async (feature, change) => {
  const file = parseModelFile(bytesOf(await exported()));
  change(file.header.__metadata__);
  const model = sealModelFile(file);
  for (const open of [() => Pipeline.create({ model }), () => Model.load(model)]) {
    await expect(open()).rejects.toThrow(
      `needs ${feature}, which this version of sparsetorch lacks. Upgrade it.`,
    );
  }
});

test.each(['bert', 'roberta'])(
  'a file of %s that was made wrongly gives an InputError or answers, and never a crash',
  async (family) => {
    const original = parseModelFile(bytesOf(await exported(family)));
    const paths = pathsIn(original.header).filter((keys) => keys.length > 1);
    const ofTokenizer = paths.filter((keys) => /^tokenizer/.test(keys[0]) || keys[1] === 'tokenizer');
    const odd = fc.oneof(
      fc.constantFrom(-1, 0.5, 2 ** 31, 2 ** 53, null, 'x', {}, [], undefined),
      fc.nat(40),
    );
    const edit = fc.tuple(fc.oneof(fc.constantFrom(...paths), fc.constantFrom(...ofTokenizer)), odd);
    const tables = Object.entries(original.header).filter(([name]) => name.startsWith('tokenizer.'));
    const inTable = fc.oneof(
      ...tables.map(
        ([
          ,
          {
            data_offsets: [min, end],
          },
        ]) => fc.integer({ min, max: end - 1 }),
      ),
    );
    const flips = fc.array(fc.tuple(inTable, fc.nat(255)), { maxLength: 2 });
    const outcomes = new Set();
    const property = fc.asyncProperty(fc.array(edit, { maxLength: 2 }), flips, async (edits, bytes) => {
      const file = { header: structuredClone(original.header), data: Buffer.from(original.data) };
      for (const [keys, value] of edits) {
        const owner = valueAt(file.header, keys.slice(0, -1));
        if (typeof owner === 'object' && owner) owner[keys.at(-1)] = structuredClone(value);
      }
      for (const [at, value] of bytes) file.data[at] = value;
      const running = answersOf({ model: sealModelFile(file) });
      outcomes.add(
        await running.then(
          () => 'ran',
          (error) => (error.name === 'InputError' ? error.name : error.stack),
        ),
      );
    });
    await fc.assert(property, { seed: 2, numRuns: Number(process.env.FUZZ_RUNS ?? 400) });
    expect(outcomes).toEqual(new Set(['ran', 'InputError']));
  },
);

test("a folder's edited config.json counts, with a warning; another model's, or its tokenizer, does not", async () => {
  const [folder, other] = [await exported(), await exported('roberta')];
  const expected = await answersOf({ modelPath: folder });
  const warnings = captureWarnings();
  const config = JSON.parse(fs.readFileSync(path.join(folder, 'config.json'), 'utf8'));
  writeFile('config.json', `\ufeff${JSON.stringify({ ...config, id2label: { 0: 'no', 1: 'yes' } })}`, folder);
  expect(Object.keys((await answersOf({ modelPath: folder }))[0].scores)).toEqual(['no', 'yes']);
  for (const name of ['config.json', 'tokenizer.json'])
    fs.cpSync(path.join(other, name), path.join(folder, name));
  expect(await answersOf({ modelPath: folder })).toEqual(expected);
  expect(warnings).toEqual([
    expect.stringMatching(/in id2label. It is used/),
    expect.stringMatching(/another model's/),
  ]);
});

test('a wrong source is named, with its remedy', async () => {
  const { base } = await serving({});
  const cases = [
    [{ modelPath: path.join(scratch(), 'nothing') }, 'There is no model at'],
    [{ modelPath: scratch() }, 'has no runtime.safetensors'],
    [{ modelPath: writeFile('runtime.safetensors', 'version https://git-lfs') }, 'git lfs pull'],
    [{ modelPath: `${base}/none/m.safetensors?secret` }, /m.safetensors: the server answered 404/],
    [{ modelPath: `${base}/busy/m.safetensors` }, 'answered 503'],
    [{ modelPath: `${base}/cut/m.safetensors` }, 'Cannot download'],
    [{ model: 'small' }, 'goes in modelPath'],
    [{ modelPath: Buffer.of(1) }, 'as model'],
    [{ model: Buffer.of(1), modelPath: 'small' }, 'not both'],
    [{ model: new Uint8Array() }, 'ends early'],
  ];
  for (const [options, message] of cases) await expect(Pipeline.create(options)).rejects.toThrow(message);
});

test('a tokenizer that the runtime cannot run is refused at export, but an earlier export with one is served', async () => {
  const withNmt = (folder) => {
    const definition = JSON.parse(fs.readFileSync(path.join(FORMAT_1, 'tokenizer.json'), 'utf8'));
    const normalizer = { type: 'Sequence', normalizers: [{ type: 'Nmt' }, definition.normalizer] };
    writeFile('tokenizer.json', JSON.stringify({ ...definition, normalizer }), folder);
    writeFile('tokenizer_config.json', '{ "tokenizer_class": "PreTrainedTokenizerFast" }', folder);
    return folder;
  };
  const checkpoint = withNmt(tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] }));
  const outputDir = path.join(scratch(), 'out');
  const { status, stderr } = await cli([
    'export',
    checkpoint,
    '--format',
    'runtime',
    '--output-dir',
    outputDir,
  ]);
  expect([status, stderr, fs.existsSync(outputDir)]).toEqual([
    2,
    expect.stringContaining('the normalizer Nmt'),
    false,
  ]);
  expect(await answersOf({ modelPath: checkpoint }, st.Pipeline)).toHaveLength(2);

  const earlier = scratch();
  fs.cpSync(FORMAT_1, earlier, { recursive: true });
  for (const kind of [Pipeline, st.Pipeline]) {
    expect(await answersOf({ modelPath: withNmt(earlier) }, kind)).toEqual(
      await answersOf({ modelPath: FORMAT_1 }),
    );
  }
});

test('the specification names everything in the table of operators', async () => {
  const { OPERATORS, ENGINE_FEATURES, INDEXES } = await import('../../dist/runtime/format/operators.js');
  const page = fs.readFileSync(path.join(root, 'docs/runtime-format.md'), 'utf8');
  const keys = Object.values(OPERATORS).flatMap((operator) => operator.keys);
  const names = [...ENGINE_FEATURES.map((feature) => feature.split(':')[1]), ...keys, ...INDEXES];
  expect(names.filter((name) => !page.includes(`\`${name}\``))).toEqual([]);
});
