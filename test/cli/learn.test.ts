import fs from 'node:fs';
import path from 'node:path';
import sharp from 'sharp';
import {
  compress,
  learn,
  manualSeed,
  models,
  noGrad,
  Pipeline,
  randn,
  saveCheckpoint,
  tensor,
} from 'sparsetorch';
import { Pipeline as RuntimePipeline } from 'sparsetorch/runtime';
import { createHandler } from 'sparsetorch/runtime/server';
import { expect, test } from 'vitest';
import { encoderFor } from '../../dist/learn/language.js';
import { planFor } from '../../dist/learn/plan.js';
import { profileOf } from '../../dist/learn/profile.js';
import { strangenessOf } from '../../dist/runtime/tasks/strangeness.js';
import { captureWarnings, cli, cliJson, imageEmbedder, root, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const TOPICS = {
  places: ['paris', 'rome', 'cafe'],
  people: ['ann', 'bob', 'who'],
  views: ['good', 'bad', 'very'],
};
const NAMES = Object.keys(TOPICS);

/** The digits of a row's number choose its words, so no two rows are alike. */
function rowAt(at) {
  const label = NAMES[at % 3];
  const digits = [
    ...Math.floor(at / 3)
      .toString(3)
      .padStart(6, '0'),
  ];
  return { text: digits.map((digit) => TOPICS[label][digit]).join(' '), label };
}

const rowsOf = (count, first = 0) => Array.from({ length: count }, (_, at) => rowAt(first + 7 * at));
const fileOf = (rows) => writeFile('rows.jsonl', rows.map((row) => JSON.stringify(row)).join('\n'));
const UNSEEN = rowsOf(60, 1);
const quickly = (options) =>
  learn({ model: tinyEncoder(), time: 6, outputDir: scratch(), progress: false, ...options });

async function answersOf(modelPath, inputs, kind = RuntimePipeline) {
  const pipeline = await kind.create({ modelPath });
  return pipeline.predict(inputs).finally(() => pipeline.close());
}

async function accuracyOf(modelPath) {
  const answers = await answersOf(
    modelPath,
    UNSEEN.map(({ text }) => text),
  );
  return answers.filter(({ label }, at) => label === UNSEEN[at].label).length / UNSEEN.length;
}

test('a few rows, in columns of any name, are judged by cross-validation, and a wrong label is found', async () => {
  const rows = rowsOf(90).with(40, { text: 'paris rome cafe <b>', label: 'people' });
  const data = writeFile(
    'tickets.csv',
    `Message,Team\n${rows.map(({ text, label }) => `${text},${label}`).join('\n')}\n`,
  );
  const outputDir = scratch();
  const command = ['learn', data, '--model', tinyEncoder(), '--time', '8s', '--output-dir', outputDir];
  const { quality, suspects, teachers } = await cliJson(command);
  expect(quality).toMatchObject({
    judgedBy: 'cross-validation',
    rows: 90,
    confusions: [{ label: 'people', answer: 'places', rows: 1 }],
  });
  expect(teachers.map(({ name }) => name).slice(0, 2)).toEqual(['class means', 'a head on frozen vectors']);
  expect(suspects).toMatchObject([{ place: 'line 42', label: 'people', likelier: 'places' }]);
  expect(fs.readFileSync(path.join(outputDir, 'learn.html'), 'utf8')).toContain('cafe &#60;b&#62;');
  expect(await accuracyOf(outputDir)).toBe(1);

  // The one file is enough, and the checkpoint is as sure as it.
  const alone = writeFile(
    'runtime.safetensors',
    fs.readFileSync(path.join(outputDir, 'runtime.safetensors')),
  );
  const texts = [rows[0].text, 'film film film film film film'];
  expect((await answersOf(alone, texts)).map(({ unsure }) => unsure)).toEqual([expect.any(Boolean), true]);
  expect((await answersOf(path.join(outputDir, 'checkpoint'), texts, Pipeline))[1].unsure).toBe(true);
  const served = await RuntimePipeline.create({ modelPath: alone });
  const request = new Request('http://localhost/predict', {
    method: 'POST',
    body: JSON.stringify({ inputs: texts[1] }),
  });
  const classes = await (await createHandler({ served })(request)).json();
  await served.close();
  expect(classes.map(({ unsure }) => unsure)).toEqual([true, undefined, undefined]);
  const sure = (
    await answersOf(
      alone,
      UNSEEN.map(({ text }) => text),
    )
  ).filter(({ unsure }) => !unsure);
  expect(sure.length).toBeGreaterThan(0.7 * UNSEEN.length);

  expect(await cli(command)).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--overwrite-output-dir'),
  });
});

test('many rows are compressed, and judged on some that were held out', async () => {
  captureWarnings();
  const rows = Array.from({ length: 1500 }, (_, at) => (at < 1200 ? rowAt(at) : { text: rowAt(at).text }));
  const report = await quickly({ data: fileOf(rows), time: 12 });
  expect(report).toMatchObject({
    examples: { training: 1000, unlabelled: 300 },
    quality: { judgedBy: 'held-out rows', rows: 100 },
  });
  expect(report.quality.value).toBeGreaterThan(0.95);
  expect(report.quality.calibrationError).toBeLessThan(0.05);
  const search = JSON.parse(fs.readFileSync(path.join(report.outputDir, 'report.json'), 'utf8'));
  expect(search.examples.training).toBe(1300);
  expect(await accuracyOf(report.outputDir)).toBeGreaterThan(0.95);
});

test('descriptions alone make a classifier, whose accuracy is said to be unknown', async () => {
  const data = writeFile(
    'texts.txt',
    rowsOf(90)
      .map(({ text }) => text)
      .join('\n'),
  );
  const labels = writeFile(
    'classes.txt',
    NAMES.map((name) => `${name}: ${TOPICS[name].join(' ')}\r\n`).join(''),
  );
  const outputDir = scratch();
  const { stdout } = await cli([
    'learn',
    data,
    '--labels',
    labels,
    '--model',
    tinyEncoder(),
    '--output-dir',
    outputDir,
  ]);
  expect(stdout).toContain('Its accuracy is unknown');
  expect(await accuracyOf(outputDir)).toBeGreaterThan(0.9);
});

test('the name of a class teaches what its few rows do not, unless it is a code', async () => {
  // No row has a word of its topic, so only the names can tell the classes apart.
  const fillers = ['a film', 'the film', 'a a film', 'the the film', 'film a', 'film the'];
  async function learntWith(nameOf) {
    const rows = NAMES.flatMap((name) => fillers.map((text) => ({ text, label: nameOf(name) })));
    const { outputDir, notes, examples, quality } = await quickly({ data: fileOf(rows), time: 2 });
    const answers = await answersOf(
      outputDir,
      UNSEEN.map(({ text }) => text),
    );
    expect([examples.training, quality.rows]).toEqual([rows.length, rows.length]);
    return {
      accuracy: answers.filter(({ label }, at) => label === nameOf(UNSEEN[at].label)).length / UNSEEN.length,
      isNoted: notes.some((note) => note.includes("class's name")),
    };
  }
  const named = await learntWith((name) => TOPICS[name].join('_'));
  expect(named.isNoted).toBe(true);
  expect(named.accuracy).toBeGreaterThan(0.9);
  for (const codes of [
    ['0', '1', '2'],
    ['A', 'B', 'C'],
    ['LABEL_0', 'LABEL_1', 'LABEL_2'],
  ]) {
    const coded = await learntWith((name) => codes[NAMES.indexOf(name)]);
    expect(coded.isNoted).toBe(false);
    expect(coded.accuracy).toBeLessThan(0.7);
  }
});

test('a row may have several labels', async () => {
  const rows = rowsOf(120).map((row, at) => {
    const other = rowAt(7 * at + 1);
    return at % 2
      ? { text: row.text, labels: [row.label] }
      : { text: `${row.text} ${other.text}`, labels: [row.label, other.label] };
  });
  const { quality, outputDir } = await quickly({ data: fileOf(rows) });
  expect(quality.metric).toBe('F1');
  const [{ scores }] = await answersOf(outputDir, [
    'paris rome cafe paris rome cafe ann bob who ann bob who',
  ]);
  expect(NAMES.filter((name) => scores[name] > 0.5)).toEqual(['places', 'people']);
});

test('a pruned encoder keeps its zeros while it is tuned', async () => {
  const [model, pruned] = [models.fromPretrained(tinyEncoder()), scratch()];
  const [name, weight] = model.namedParameters().find(([own]) => own.endsWith('intermediate.dense.weight'));
  noGrad(() => weight.mul_(weight.abs().gt(0.1)));
  saveCheckpoint(model, pruned);
  const { FINE_TUNING, tune } = await import('../../dist/learn/tuning.js');
  const { textMaterial } = await import('../../dist/learn/texts.js');
  const material = await textMaterial({ data: fileOf(rowsOf(30)), model: pruned, descriptions: new Map() });
  const targetsOf = (batch) =>
    weight
      .slice(0, 0, 1)
      .slice(1, 0, 3)
      .mul(0)
      .add(1 / 3)
      .expand(batch.length, 3)
      .detach();
  await tune(material.model, {
    material,
    method: FINE_TUNING,
    positions: [0, 1, 2],
    targetsOf,
    steps: 3,
    seconds: 60,
    seed: 0,
  });
  const tuned = Object.fromEntries(material.model.namedParameters())[name];
  expect(tuned.eq(0).tolist()).toEqual(weight.eq(0).tolist());
  expect(tuned.sub(weight).abs().max().item()).toBeGreaterThan(0);
});

test.each([
  [5, true],
  [30, false],
])(
  'where the first of six runs takes %i seconds of 100, whether tuning goes on is %s',
  async (taken, goesOn) => {
    const { TeacherSearch } = await import('../../dist/learn/teachers.js');
    const { textMaterial } = await import('../../dist/learn/texts.js');
    const material = await textMaterial({
      data: fileOf(rowsOf(30)),
      model: tinyEncoder(),
      descriptions: new Map(),
    });
    const tried = [];
    let left = 100;
    const search = await TeacherSearch.open({
      material,
      plan: planFor(material.examples, 0),
      seed: 0,
      secondsLeft: () => left,
      onAttempt: ({ name }) => tried.push(name),
    });
    const { batch } = material;
    material.batch = (...given) => {
      left = 100 - taken;
      return batch(...given);
    };
    await search.run();
    expect(tried.some((name) => name.startsWith('contrastive tuning'))).toBe(goesOn);
    expect(search.notes).toEqual(goesOn ? [] : [expect.stringContaining('no time for contrastive tuning')]);
  },
);

test('a folder of images makes a classifier of images', async () => {
  const data = scratch();
  const imageOf = (background) =>
    sharp({ create: { width: 40, height: 40, channels: 3, background } })
      .png()
      .toBuffer();
  for (let at = 0; at < 24; at++) {
    writeFile(
      `${at % 2 ? 'red' : 'blue'}/${at}.png`,
      await imageOf({ r: at % 2 ? 200 : 0, g: 2 * at, b: at % 2 ? 0 : 200 }),
      data,
    );
  }
  const { outputDir, quality } = await quickly({ data, model: imageEmbedder() });
  expect(quality.value).toBe(1);
  const [answer] = await answersOf(outputDir, [await imageOf({ r: 190, g: 21, b: 5 })]);
  expect(answer).toMatchObject({ label: 'red', unsure: expect.any(Boolean) });
});

test('what cannot work is refused before anything is written', async () => {
  const outputDir = scratch();
  const refusalOf = (options) => quickly({ outputDir, ...options }).catch(({ message }) => message);
  const plain = writeFile('texts.txt', 'a good film\na bad film\n');
  expect(await refusalOf({ data: plain })).toMatch(/no column of labels.*--labels/);
  expect(await refusalOf({ data: plain, labels: ['one'] })).toContain('two classes or more');
  expect(await refusalOf({ data: fileOf([0.5, 1.5].map((label) => ({ text: 'a film', label }))) })).toContain(
    'holds scores',
  );
  expect(await refusalOf({ data: plain, labels: NAMES, time: '5' })).toContain('unit');
  expect(fs.readdirSync(outputDir)).toEqual([]);
});

test('no copy of a row stands on both sides, and a class of one row is always learnt', () => {
  for (const count of [60, 3000]) {
    const examples = Array.from({ length: count }, (_, at) => ({
      key: `row ${at % (count / 2)}`,
      classes: [at % 5],
    }));
    const { folds, final = [] } = planFor([...examples, { key: 'alone', classes: [5] }], 1);
    for (const { training, tried } of folds) {
      const judging = new Set([...tried, ...final].map((at) => examples[at].key));
      expect(training.filter((at) => judging.has(examples[at]?.key))).toEqual([]);
      expect(training).toContain(count);
    }
  }
});

test('a profile marks its share of usual logits, and odd ones whose best is as high', () => {
  manualSeed(0);
  const usual = [
    [8, 6, 0],
    [0, 8, 0],
    [0, 0, 8],
  ];
  const examples = Array.from({ length: 900 }, (_, at) => ({ classes: [at % 3] }));
  const drawn = () => tensor(examples.map(({ classes }) => usual[classes[0]])).add(randn([900, 3]).mul(0.3));
  const profile = profileOf(drawn(), examples, drawn(), 0.1);
  const isStrange = (logits) => strangenessOf(logits, profile) > profile.most;
  expect(drawn().tolist().filter(isStrange).length / 900).toBeCloseTo(0.1, 1);
  expect(
    [
      [7.9, 6, 0],
      [7.9, 0, 0],
      [0, 7.9, 6],
      [0, 0, 20],
      [0, 0, 7],
    ].map(isStrange),
  ).toEqual([false, true, true, false, true]);
});

test('a stored profile decides what is unsure, is checked, and does not outlast compress', async () => {
  const stored = path.join(root, 'test/releases/profile');
  const { texts, unsure } = JSON.parse(fs.readFileSync(path.join(stored, 'expected.json'), 'utf8'));
  expect((await answersOf(path.join(stored, 'runtime.safetensors'), texts)).map((own) => own.unsure)).toEqual(
    unsure,
  );

  const model = scratch();
  fs.cpSync(path.join(root, 'test/releases/0.3.0/learnt/checkpoint'), model, { recursive: true });
  const configIn = (folder) => JSON.parse(fs.readFileSync(path.join(folder, 'config.json'), 'utf8'));
  function giveProfile(whitening) {
    const config = configIn(model);
    config.sparsetorch_certainty.profile = {
      means: [
        [99, 0],
        [0, 99],
      ],
      whitening,
      credit: 0,
      most: -1,
    };
    fs.writeFileSync(path.join(model, 'config.json'), JSON.stringify(config));
  }
  giveProfile([[1], [0]]);
  await expect(answersOf(model, texts, Pipeline)).rejects.toThrow("'sparsetorch_certainty' is damaged");
  giveProfile([[1], [0, 1]]);
  expect((await answersOf(model, texts, Pipeline)).every((own) => own.unsure)).toBe(true);

  const warnings = captureWarnings();
  const data = path.join(root, 'test/releases/0.3.0/texts.txt');
  const { outputDir } = await compress({ model, data, time: 1, outputDir: scratch(), progress: false });
  expect(warnings).toContainEqual(expect.stringContaining('fewer strange inputs'));
  expect(Object.keys(configIn(outputDir).sparsetorch_certainty)).not.toContain('profile');
});

test('a new head for several labels starts from how common each is', async () => {
  const rows = rowsOf(99).map(({ text }, at) => ({
    text,
    labels: at < 9 ? ['common', 'rare'] : at < 79 ? ['common'] : ['other'],
  }));
  const outputDir = scratch();
  const flags = '--learning-rate 0 --num-train-epochs 1 --validation-split-percentage 0'.split(' ');
  const { stderr } = await cli([
    'text-classification',
    '--model',
    tinyEncoder(),
    '--data',
    fileOf(rows),
    '--output-dir',
    outputDir,
    ...flags,
  ]);
  expect(stderr).toContain('looks undertrained');
  const shares = models.fromPretrained(outputDir).getSubmodule('classifier').bias.sigmoid().tolist();
  expect(shares).toEqual([0.795, 0.205, 0.095].map((share) => expect.closeTo(share, 4)));
});

test('texts in other languages get the multilingual encoder', () => {
  const { sentences } = JSON.parse(fs.readFileSync(path.join(root, 'bench/other-languages.json'), 'utf8'));
  for (const texts of Object.values(sentences)) expect(encoderFor(texts).encoder).toContain('multilingual');
  expect(encoderFor(['Saya belum menerima kartu baru saya sampai hari ini']).encoder).toContain(
    'multilingual',
  );
  expect(encoderFor(['I am still waiting for my new card', 'refund?']).encoder).toContain('all-MiniLM');
});

test('a training command warns of an undertrained model, leaves no optimizer state, and refuses an unused column', async () => {
  const [data, outputDir] = [fileOf(rowsOf(30)), scratch()];
  const flags = [
    '--model',
    tinyEncoder(),
    '--data',
    data,
    '--output-dir',
    outputDir,
    '--num-train-epochs',
    '1',
  ];
  const checkpoints = () => fs.readdirSync(outputDir).filter((name) => name.startsWith('checkpoint'));
  expect((await cli(['text-classification', ...flags])).stderr).toContain('looks undertrained');
  expect(checkpoints()).toEqual([]);
  expect((await cli(['text-classification', ...flags, '--resume-from-checkpoint'])).stderr).toContain(
    'has finished',
  );
  const longer = [
    '--num-train-epochs',
    '15',
    '--learning-rate',
    '1e-2',
    '--overwrite-output-dir',
    '--keep-checkpoints',
  ];
  expect((await cli(['text-classification', ...flags, ...longer])).stderr).not.toContain('undertrained');
  expect(checkpoints()).toHaveLength(2);
  expect(await cli(['feature-extraction', ...flags, '--label-column-name', 'label'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining("would not use the column 'label'"),
  });
});
