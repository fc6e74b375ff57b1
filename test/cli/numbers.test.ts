// Users' own files of models and of numbers, from the command line. test/oracles/numbers_and_pixels.py made them.
import fs from 'node:fs';
import path from 'node:path';
import sharp from 'sharp';
import { data, evaluate, ModuleExporter, nn, Pipeline, randn } from 'sparsetorch';
import { Model, Pipeline as RuntimePipeline } from 'sparsetorch/runtime';
import { expect, test } from 'vitest';
import { readNumpy } from '../../dist/data/arrays/npy.js';
import { decodeImage } from '../../dist/runtime/hosts/node-images.js';
import { cli, cliJson, root, sample, scratch, seeded, writeFile, imageEmbedder } from '../helpers.js';

const fixtureAt = (name) => path.join(root, 'test/fixtures/numbers', name);
const EXPECTED = JSON.parse(fs.readFileSync(fixtureAt('expected.json'), 'utf8'));
const [REGRESSOR, HOUSES] = ['regressor.onnx', 'houses.csv'].map(fixtureAt);
const near = (values, digits) => values.map((value) => expect.closeTo(value, digits));

async function compressed(model, source, ...flags) {
  const outputDir = scratch();
  const report = await cliJson([
    'compress',
    model,
    '--data',
    source,
    '--keep',
    '90%',
    '--time',
    '4s',
    '--output-dir',
    outputDir,
    ...flags,
  ]);
  expect(report.isOriginal).toBe(false);
  return report;
}

test('a typographic minus and full-width digits are read as numbers', async () => {
  const typed = fs.readFileSync(HOUSES, 'utf8').replaceAll('-', '−').replaceAll('7', '７');
  const { value } = await evaluate({ model: REGRESSOR, data: writeFile('typed.csv', typed) });
  expect(value).toBeCloseTo(EXPECTED.r2, 4);
});

test('a file that runs only on batches of one is compressed, and its ONNX form is measured', async () => {
  class OneAtATime extends nn.Module {
    hidden = new nn.Linear(6, 128);
    head = new nn.Linear(128, 1);
    forward(rows) {
      return this.head.forward(this.hidden.forward(rows.reshape(1, 6)).relu());
    }
  }
  const exporter = new ModuleExporter(
    seeded(() => new OneAtATime()),
    scratch(),
  );
  const { path: file } = await exporter.exportOnnx(randn([1, 1, 6]), { dynamicAxes: {} });
  const rows = seeded(() => randn([400, 6])).tolist();
  const { onnx, kept } = await compressed(file, writeFile('rows.csv', ['a,b,c,d,e,f', ...rows].join('\n')));
  expect(kept.share).toBeGreaterThan(0.8);
  expect(onnx.kept.share).toBeGreaterThan(0.8);
});

test('a tabular regressor as ONNX, with a CSV, is compressed and served', async () => {
  expect(await evaluate({ model: REGRESSOR, data: HOUSES })).toMatchObject({
    metric: 'R squared',
    value: expect.closeTo(EXPECTED.r2, 4),
  });
  const { outputDir, task } = await compressed(REGRESSOR, HOUSES);
  expect(task).toBe('regression');
  expect((await evaluate({ model: outputDir, against: REGRESSOR, data: HOUSES })).kept.share).toBeGreaterThan(
    0.85,
  );
  const answers = await cliJson(['predict', '--model', outputDir, '--data', HOUSES]);
  expect([answers.length, answers[0].row]).toEqual([400, 2]);
  const first = fs.readFileSync(HOUSES, 'utf8').split('\n')[1].split(',').slice(1, -1).map(Number);
  const model = await Model.load(outputDir);
  const [output] = Object.values(
    await model.run({ input: { data: first, shape: [1, 6] } }).finally(() => model.close()),
  );
  expect([...output.data]).toEqual(answers[0].output);
});

test('a table reads alike however it was saved, and what is wrong with one is named', async () => {
  const lines = fs.readFileSync(HOUSES, 'utf8').trim().split('\n');
  const scoreOn = (name, own, options = {}) =>
    evaluate({ model: REGRESSOR, data: writeFile(name, own.join('\r\n')), ...options });
  const cells = lines.slice(1).map((line) => line.split(',').map(Number));
  const forms = [
    ['european.csv', lines.map((line) => line.replaceAll(',', ';').replaceAll('.', ','))],
    [
      'lists.jsonl',
      cells.map((row) => JSON.stringify({ target: row[7], input: row.slice(1, 7), town: 'Rome' })),
    ],
    ['bare.csv', cells.map((row) => row.slice(1).join())],
  ];
  for (const [name, own] of forms) expect((await scoreOn(name, own)).value).toBeCloseTo(EXPECTED.r2, 4);
  const gapped = [...lines, '400,1,,1,1,1,1,1'];
  expect((await scoreOn('gap.csv', gapped)).notes).toContainEqual(
    expect.stringMatching(/left out line 402: 'b' is not a number/),
  );
  const refusal = await cli([
    'predict',
    '--model',
    REGRESSOR,
    '--data',
    writeFile('gap.csv', gapped.join('\n')),
  ]);
  expect(refusal).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/line 402: 'b' is not a number/),
  });
  const narrow = lines.map((line) => line.split(',').slice(0, 4).join());
  await expect(scoreOn('narrow.csv', narrow)).rejects.toThrow(/takes 6 numbers for each row, but .* has 3/);
  await expect(scoreOn('a.csv', lines, { metricName: 'classes' })).rejects.toThrow(/are no classes/);
});

test('a traced model with two inputs, with an .npz, is compressed and served', async () => {
  const [model, arrays] = ['pair.pt', 'pair.npz'].map(fixtureAt);
  expect((await evaluate({ model, data: arrays })).value).toBeCloseTo(EXPECTED.accuracy, 6);
  expect((await evaluate({ model, data: arrays, metricName: 'vectors' })).value).toBeCloseTo(
    EXPECTED.neighbours,
    2,
  );
  const { outputDir, metric } = await compressed(model, arrays);
  expect(metric).toBe('accuracy');
  expect((await evaluate({ model: outputDir, data: arrays })).value).toBeGreaterThan(
    0.85 * EXPECTED.accuracy,
  );
  await cliJson([
    'predict',
    '--model',
    outputDir,
    '--data',
    arrays,
    '--output-file',
    path.join(outputDir, 'out.npy'),
  ]);
  expect(readNumpy(path.join(outputDir, 'out.npy')).get('').shape).toEqual([400, 3]);
});

test("NumPy's layouts and types are read, and a damaged file is refused", () => {
  const values = [0, 6].map((first) => [0, 1, 2, 3, 4, 5].map((at) => first + at));
  expect(readNumpy(fixtureAt('fortran.npy')).get('').tolist()).toEqual(values);
  const { half, wide, names } = Object.fromEntries(readNumpy(fixtureAt('kinds.npz')));
  expect([half.tolist(), wide.div(5000).tolist(), names]).toEqual([values, values, ['é', '🙂 b']]);
  const whole = fs.readFileSync(fixtureAt('fortran.npy'));
  for (const length of [0, 7, 40, whole.length - 1]) {
    expect(() => readNumpy(writeFile('cut.npy', whole.subarray(0, length)))).toThrow(
      /not a whole NumPy file/,
    );
  }
});

test('a grey ONNX classifier, with a folder of PNGs, is compressed at its true accuracy', async () => {
  const [images, labels] = ['images-idx3', 'labels-idx1'].map((name) =>
    data.readIdx(path.join(sample, `t10k-${name}-ubyte.gz`)),
  );
  const folder = scratch();
  const raw = { width: 28, height: 28, channels: 1 };
  for (const [at, label] of labels.slice(0, 0, 300).tolist().entries()) {
    writeFile(
      `${label}/${at}.png`,
      await sharp(images.select(0, at).data(), { raw }).toColourspace('b-w').png().toBuffer(),
      folder,
    );
  }
  const model = fixtureAt('grey.onnx');
  const found = await evaluate({ model, data: folder });
  expect(found).toMatchObject({
    value: expect.closeTo(EXPECTED.grey, 6),
    notes: [expect.stringContaining('values from -1 to 1')],
  });
  expect((await evaluate({ model, data: folder, imageMean: [0], imageStd: [1] })).value).toBeLessThan(
    found.value,
  );
  const { outputDir, onnx } = await compressed(model, folder);
  expect((await evaluate({ model: outputDir, data: folder })).value).toBeGreaterThan(0.85 * EXPECTED.grey);
  expect(onnx.kept.share).toBeGreaterThan(0.8);
  expect(fs.readFileSync(path.join(outputDir, 'onnx/model.onnx'), 'latin1')).toContain('DequantizeLinear');
});

test('an embedder of images gives vectors, and is judged by its nearest neighbours', async () => {
  const model = imageEmbedder();
  const folder = scratch();
  for (let at = 0; at < 60; at++) {
    const background = { r: at % 2 ? 200 + (at >> 1) : 0, g: at, b: at % 2 ? 0 : 200 };
    writeFile(
      `${at % 2}/${at}.png`,
      await sharp({ create: { width: 40, height: 40, channels: 3, background } })
        .png()
        .toBuffer(),
      folder,
    );
  }
  const { outputDir, task, metric } = await compressed(model, folder);
  expect([task, metric]).toEqual(['image-feature-extraction', 'nearest-neighbour accuracy']);
  expect((await evaluate({ model: outputDir, against: model, data: folder })).value).toBe(1);
  const image = path.join(folder, '0/0.png');
  const [whole, small] = [
    await Pipeline.create({ modelPath: model }),
    await RuntimePipeline.create({ modelPath: outputDir }),
  ];
  const [before, after] = [
    await whole.predict(image, { normalize: true }),
    await small.predict(image, { normalize: true }),
  ];
  expect(before.reduce((total, value, at) => total + value * after[at], 0)).toBeGreaterThan(0.8);
  await Promise.all([whole.close(), small.close()]);
});

test("a CMYK image has Pillow's colours", async () => {
  const { bytes } = await decodeImage(fixtureAt('cmyk.jpg'), 3);
  expect([...bytes.subarray(0, 3)]).toEqual(near(EXPECTED.cmyk, -0.5));
});
