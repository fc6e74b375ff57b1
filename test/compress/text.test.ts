import fs from 'node:fs';
import path from 'node:path';
import {
  data,
  exportRuntime,
  models,
  noGrad,
  Pipeline as CheckpointPipeline,
  saveCheckpoint,
  ScheduledModifierManager,
} from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { captureWarnings, cli, cliJson, scratch, writeFile } from '../helpers.js';
import { compressUntil, wasTrained } from './helpers.js';
import {
  answersOf,
  classifier,
  classifierWith,
  labelledBy,
  modelFor,
  plain,
  quickly,
  rowsFile,
  TEXTS,
} from './texts.js';

async function floatAnswersOf(model, inputs) {
  const folder = scratch();
  await cliJson(['export', model, '--format', 'runtime', '--output-dir', folder]);
  return answersOf(folder, inputs);
}

test('an embedder becomes smaller, stays in its space, and its recipe gives the same shapes and bytes', async () => {
  captureWarnings();
  const model = modelFor('BertModel');
  const report = await compressUntil(wasTrained, { model, data: plain(), keep: 0.9 });
  const { outputDir, original, result, layers } = report;
  expect(report).toMatchObject({
    task: 'feature-extraction',
    finished: false,
    isOriginal: false,
    tableBits: 4,
  });
  expect(fs.readdirSync(outputDir)).toEqual(
    expect.arrayContaining([
      'checkpoint',
      'onnx',
      'recipe.yaml',
      'report.html',
      'report.json',
      'runtime.json',
    ]),
  );
  expect(JSON.parse(fs.readFileSync(path.join(outputDir, 'report.json'), 'utf8')).kept).toEqual(report.kept);
  expect(original.bytes / result.bytes).toBeGreaterThan(4);
  expect(layers.some(({ before, after }) => after < before)).toBe(true);

  const [before, after, exported] = await Promise.all([
    floatAnswersOf(model, TEXTS),
    answersOf(outputDir, TEXTS),
    cliJson(['predict', '--model-path', path.join(outputDir, 'onnx'), TEXTS[0]]),
  ]);
  const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);
  const cosine = (a, b) => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));
  expect(Math.min(...before.map((vector, at) => cosine(vector, after[at])))).toBeGreaterThan(0.95);
  // The file's packed bits give what the checkpoint gives from memory.
  expect(report.candidates[3].name).toContain('6-bit weights');
  const fromMemory = await CheckpointPipeline.create({ modelPath: path.join(outputDir, 'checkpoint') });
  expect(await fromMemory.predict(TEXTS)).toEqual(after);
  expect(cosine([exported].flat()[0].embedding, after[0])).toBeGreaterThan(0.99);

  const again = models.fromPretrained(model, { task: 'feature-extraction' });
  const tokenizer = data.Tokenizer.fromPretrained(model);
  const batch = tokenizer.pad(await Promise.all(TEXTS.map((text) => tokenizer.encode(text))));
  ScheduledModifierManager.fromYaml(path.join(outputDir, 'recipe.yaml')).apply(again, {
    calibrationData: [batch],
    distillationTeacher: 'disable',
  });
  const shapesOf = (own) => own.namedParameters().map(([name, { shape }]) => `${name} ${shape}`);
  expect(shapesOf(again)).toEqual(shapesOf(models.fromPretrained(path.join(outputDir, 'checkpoint'))));
  const { bytes } = await exportRuntime(again, batch, { outputDir: scratch() });
  expect(bytes).toBe(fs.statSync(path.join(outputDir, 'runtime.safetensors')).size);
});

test("a classifier's verdict is on validation rows alone, and its changed answers are shown as text", async () => {
  const model = classifier();
  const texts = TEXTS.map((text) => `${text} <script>`);
  const labels = (await floatAnswersOf(model, texts)).map(({ label }) => label);
  const validation = rowsFile(texts.slice(0, 200).map((text, at) => ({ text, category: labels[at] })));
  const outputDir = scratch();
  const flags = [
    '--data',
    plain(texts.slice(150)),
    '--validation-file',
    validation,
    '--keep',
    '50%',
    '--time',
    '7s',
  ];
  const { status, stdout, stderr } = await cli(['compress', model, ...flags, '--output-dir', outputDir]);
  expect(status, stderr).toBe(0);
  expect(stderr).toMatch(
    /labels in 'category'[^]*50 rows of the data are in .* too, and so are not trained on/,
  );
  expect(stdout).toMatch(/accuracy +1\.0000 .*\nlatency.*\nthroughput.*\nsize.*smaller\n$/);

  const report = JSON.parse(fs.readFileSync(path.join(outputDir, 'report.json'), 'utf8'));
  expect(report.examples).toEqual({ training: 232, choosing: 100, final: 100 });
  expect(report.result.metric).toBeCloseTo(1 - report.changed / 100, 9);
  const served = await answersOf(
    outputDir,
    report.changes.map(({ input }) => input),
  );
  expect(served.map(({ label }) => label)).toEqual(report.changes.map(({ result }) => result));
  const page = fs.readFileSync(path.join(outputDir, 'report.html'), 'utf8');
  expect(page).not.toContain('<script');
  expect(page.split('&#60;script').length - 1).toBe(report.changed);
  expect(page.split('<circle').length - 1).toBe(2 * report.candidates.length);
});

test('a block that does nothing is removed, and the recipe trains the same model by command', async () => {
  const idle = models.fromPretrained(await classifierWith({ bad: 0.5, good: 0.5 }));
  noGrad(() =>
    idle
      .namedParameters()
      .forEach(([name, values]) => /layer\.1\..*output\.dense/.test(name) && values.zero_()),
  );
  const model = scratch();
  saveCheckpoint(idle, model);
  const file = rowsFile(await labelledBy(model));
  const { layers, outputDir } = await compressUntil(wasTrained, {
    model,
    data: file,
    keep: 0.5,
    keepClass: 0,
  });
  expect(layers.filter(({ after }) => after === 0).map(({ layer }) => layer)).toContain(
    'bert.encoder.layer.1.output.dense',
  );

  const trained = scratch();
  const flags = [
    '--recipe',
    path.join(outputDir, 'recipe.yaml'),
    '--distill-teacher',
    model,
    '--per-device-train-batch-size',
    '64',
  ];
  await cliJson([
    'text-classification',
    '--model-name-or-path',
    model,
    '--train-file',
    file,
    ...flags,
    '--output-dir',
    trained,
  ]);
  const exported = scratch();
  await cliJson(['export', trained, '--format', 'runtime', '--output-dir', exported]);
  // The header holds the config, to which training adds keys.
  const [again, searched] = [exported, outputDir].map((folder) => {
    const file = fs.readFileSync(path.join(folder, 'runtime.safetensors'));
    return file.length - file.readUInt32LE(0);
  });
  expect(again).toBe(searched);
});

test('labels held out of the data come with a word on inflated scores', async () => {
  const model = await classifierWith({ bad: 0.5, good: 0.5 });
  const { notes, metric } = await quickly({ model, data: rowsFile(await labelledBy(model)), time: 1 });
  expect([metric, notes.join()]).toEqual(['accuracy', expect.stringContaining('inflated')]);
});

describe.each([
  [
    'token-classification',
    () => modelFor('BertForTokenClassification', { id2label: { 0: 'O', 1: 'B-X', 2: 'I-X' } }),
    (text) => ({ tokens: text.split(' ') }),
    () => ({ ner_tags: ['B-X', 'O', 'B-X'] }),
  ],
  [
    'question-answering',
    () => modelFor('BertForQuestionAnswering'),
    (text) => ({ question: 'who', context: text }),
    (text) => ({ answers: { text: [text], answer_start: [0] } }),
  ],
  [
    'text-ranking',
    () => modelFor('BertForSequenceClassification', { num_labels: 1, initializer_range: 0.2 }),
    (text) => ({ text }),
  ],
])('%s', (task, make, inputOf, labelOf) => {
  test('is judged by agreement where there are no labels', async () => {
    const report = await quickly({ model: make(), task, data: rowsFile(TEXTS.map(inputOf)), time: 3 });
    expect(report).toMatchObject({
      task,
      metric: expect.stringContaining('original'),
      original: { metric: expect.closeTo(1, 6) },
      isOriginal: false,
    });
    expect(report.candidates[1].kept.share).toBeGreaterThan(0.85);
  });

  if (!labelOf) return;
  test('is judged by its labels where there are some', async () => {
    const report = await quickly({
      model: make(),
      data: rowsFile(TEXTS.map((text) => ({ ...inputOf(text), ...labelOf(text) }))),
      time: 1,
    });
    expect(report.metric).toBe('F1');
    expect(report.original.metric).toBeLessThan(1);
  });
});

test('when nothing meets the budget, the result is the original, and it says so', async () => {
  const model = modelFor('BertModel');
  const { status, stdout } = await cli([
    'compress',
    model,
    '--data',
    plain(),
    '--keep',
    '100%',
    '--time',
    '4s',
    '--output-dir',
    scratch(),
  ]);
  expect([status, stdout]).toEqual([
    0,
    expect.stringContaining('Nothing smaller kept 100.0%, so the result is the original'),
  ]);
});

test.each(['SIGINT', 'SIGKILL'])(
  'after %s there is a result, and the same command goes on',
  async (signal) => {
    const outputDir = scratch();
    const args = [
      'compress',
      modelFor('BertModel'),
      '--data',
      plain(),
      '--keep',
      '80%',
      '--output-dir',
      outputDir,
    ];
    const stopWhenTraining = (child) => {
      const listen = (text) =>
        /6-bit weights/.test(String(text)) && child.stderr.off('data', listen) && child.kill(signal);
      child.stderr.on('data', listen);
    };
    const stopped = await cli([...args, '--time', '5m'], { onStart: stopWhenTraining });
    expect(stopped).toMatchObject(
      signal === 'SIGINT' ? { status: 130, stdout: expect.stringContaining('Stopped') } : { signal },
    );
    expect(await answersOf(outputDir, 'a film')).toHaveLength(64);

    const earlier = JSON.parse(fs.readFileSync(path.join(outputDir, 'search.json'), 'utf8'));
    const { candidates } = await cliJson([...args, '--time', `${earlier.seconds + 20}s`]);
    expect(candidates.slice(0, earlier.candidates.length)).toEqual(earlier.candidates);
    expect(candidates[earlier.candidates.length].name).toContain('thinned');
    expect(await cli([...args, '--seed', '7'])).toMatchObject({
      status: 2,
      stderr: expect.stringContaining('--overwrite-output-dir'),
    });
  },
);

test('two ranks give one result', async () => {
  const report = await cliJson([
    'compress',
    modelFor('BertModel'),
    '--data',
    plain(),
    '--keep',
    '80%',
    '--time',
    '20s',
    '--nproc',
    '2',
    '--output-dir',
    scratch(),
  ]);
  expect(report.finished && report.candidates.some(wasTrained)).toBe(true);
  expect(report.kept.share).toBeGreaterThan(0.7);
});

test('what cannot work is refused before any work, with nothing lost', async () => {
  const [model, file] = [classifier(), plain()];
  const refusalOf = (options) =>
    quickly({ model, data: file, time: '1h', ...options }).catch(({ message }) => message);
  const occupied = writeFile('mine.txt', 'mine');
  expect(await refusalOf({ outputDir: path.dirname(occupied), overwriteOutputDir: true })).toContain(
    'holds other files',
  );
  expect(await refusalOf({ outputDir: path.join(occupied, 'below') })).toContain('Cannot write');
  expect(fs.readFileSync(occupied, 'utf8')).toBe('mine');
  expect(await refusalOf({ task: 'question-answering' })).toContain('has a head for text-classification');
  expect(await refusalOf({ data: plain(TEXTS.slice(0, 5)) })).toContain('too few');
  expect(
    await refusalOf({ data: rowsFile(TEXTS.map((text) => ({ text, label: text.slice(0, 3) }))) }),
  ).toContain('the model');
  const misspelt = TEXTS.map((text, at) => ({
    text,
    category: at === 3 ? 'goood' : ['bad', 'good'][at % 2],
  }));
  expect(await refusalOf({ data: rowsFile(misspelt) })).toContain('goood');
  expect(await refusalOf({ validationData: plain(), data: plain(TEXTS.slice(0, 300)) })).toContain(
    'Give two different files',
  );
  expect(await refusalOf({ time: '15' })).toContain('unit');
  expect(await refusalOf({ keep: 99 })).toContain('such as 0.99');
  expect(await refusalOf({ outptDir: 'x' })).toContain('outputDir');
});
