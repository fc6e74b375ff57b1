// Labels are joined by name, and a command says what it understood.
import fs from 'node:fs';
import path from 'node:path';
import { data, models, Pipeline } from 'sparsetorch';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import {
  captureWarnings,
  cli,
  cliJson,
  expectClose,
  recipeOf,
  root,
  scratch,
  writeFile,
} from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const GOOD = ['good', 'a very good film'];
const BAD = ['bad', 'the film was bad'];
const QUICK = ['--learning_rate', '1e-2', '--num_train_epochs', '6', '--save_strategy', 'no'];
const BRIEF = ['--learning_rate', '0', '--num_train_epochs', '1'];

/** `good` and `bad` are lists of spellings, used in turn. */
function reviews(good, bad) {
  const rows = Array.from(
    { length: 20 },
    (_, i) => `${GOOD[i % 2]},${good[i % good.length]}\n${BAD[i % 2]},${bad[i % bad.length]}`,
  );
  return writeFile('reviews.csv', ['text,label', ...rows].join('\n'));
}

async function run(model, file, flags = BRIEF, { task = 'text-classification', output = scratch() } = {}) {
  const { status, stdout, stderr } = await cli([
    task,
    '--model_name_or_path',
    model,
    '--train_file',
    file,
    '--output_dir',
    output,
    '--json',
    ...flags,
  ]);
  const config =
    status === 0 ? JSON.parse(fs.readFileSync(path.join(output, 'config.json'), 'utf8')) : undefined;
  return {
    status,
    stderr,
    output,
    config,
    labels: config && Object.values(config.id2label),
    ...(status === 0 ? JSON.parse(stdout) : {}),
  };
}

const distilling = (teacher) => [
  '--distill_teacher',
  teacher,
  '--recipe',
  writeFile('r.yaml', recipeOf('DistillationModifier { hardness: 1 }')),
];

function renamed(model, id2label) {
  const folder = scratch();
  fs.cpSync(model, folder, { recursive: true });
  const config = JSON.parse(fs.readFileSync(path.join(folder, 'config.json'), 'utf8'));
  writeFile('config.json', JSON.stringify({ ...config, id2label, label2id: undefined }), folder);
  return folder;
}

describe('a trained model with 0=TRÈS BON, 1=MAUVAIS', () => {
  const trained = path.join(root, 'build/labels-test');
  const remove = () => fs.rmSync(trained, { recursive: true, force: true });
  beforeAll(remove);
  afterAll(remove);
  const model = async () => {
    if (!fs.existsSync(trained))
      await run(tinyEncoder(), reviews([0], [1]), [...QUICK, '--label_list', 'TRÈS BON,MAUVAIS'], {
        output: trained,
      });
    return trained;
  };
  const NAMES = ['TRÈS BON', 'MAUVAIS'];

  test.each([
    ['other cases and Unicode forms', ['très bon', 'Très  Bon'.normalize('NFD')], ['mauvais']],
    ['numbers from 0', [0], ['1.0']],
    ['numbers from 1', [1], [2]],
  ])('keeps its names and its answers on %s', async (_, good, bad) => {
    expect(await run(await model(), reviews(good, bad), [...BRIEF, ...distilling('self')])).toMatchObject({
      accuracy: 1,
      labels: NAMES,
    });
  });

  test('follows its classes into another order, as a student and as a teacher', async () => {
    const flags = ['--label_list', 'mauvais,très bon'];
    const expected = { accuracy: 1, labels: ['mauvais', 'très bon'] };
    expect(await run(await model(), reviews([1], [0]), [...BRIEF, ...flags])).toMatchObject(expected);
    expect(
      await run(tinyEncoder(), reviews([1], [0]), [...QUICK, ...flags, ...distilling(trained)]),
    ).toMatchObject(expected);
    const inputs = data.Tokenizer.fromPretrained(trained).pad([[{ id: 2, typeId: 0 }]]);
    const logitsOf = (options) => models.fromPretrained(trained, options).forward(inputs).logits;
    expectClose(logitsOf({ labels: expected.labels }), logitsOf({}).flip(1));
  });

  test('stops at other names, with both lists, until told what they are', async () => {
    const file = reviews(['up'], ['down']);
    const lists = /the data: 'down', 'up'[^]*'TRÈS BON', 'MAUVAIS'/;
    for (const refused of [
      await run(await model(), file),
      await run(tinyEncoder(), file, distilling(trained)),
    ]) {
      expect([refused.status, refused.stderr, fs.readdirSync(refused.output)]).toEqual([
        2,
        expect.stringMatching(lists),
        [],
      ]);
    }
    expect(await run(trained, file, [...BRIEF, '--label_list', 'up,down'])).toMatchObject({
      accuracy: 1,
      labels: ['up', 'down'],
    });
    expect(await run(trained, file, [...BRIEF, '--new_head'])).toMatchObject({
      labels: ['down', 'up'],
      stderr: expect.stringContaining('replaced'),
    });
  });

  test('a teacher without names needs their order', async () => {
    const teacher = renamed(await model(), { 0: 'LABEL_0', 1: 'LABEL_1' });
    const flags = [...QUICK, ...distilling(teacher)];
    expect((await run(tinyEncoder(), reviews(['up'], ['down']), flags)).stderr).toMatch(
      /have no names.*--label-list/,
    );
    expect(
      (await run(tinyEncoder(), reviews(['up'], ['down']), [...flags, '--label_list', 'up,down'])).accuracy,
    ).toBe(1);
  });

  test('says why its head is replaced', async () => {
    const { stderr } = await run(await model(), reviews(['a', 'b'], ['c']));
    expect([stderr, stderr.includes('has no weights')]).toEqual([
      expect.stringMatching(/replaced.*2 \(TRÈS BON, MAUVAIS\), and 3 \(a, b, c\)/),
      false,
    ]);
  });

  test('predict names rows, and reads pairs under either key', async () => {
    const file = writeFile('in.csv', 'text\ngood\n\n""\nbad; bad\n');
    expect(await cliJson(['predict', '--model-path', await model(), '--input-file', file])).toMatchObject([
      { row: 2, label: NAMES[0] },
      { row: 5, label: NAMES[1] },
    ]);
    const pipeline = await Pipeline.create({ modelPath: trained });
    const [alone, ours, theirs] = await pipeline.predict([
      'good',
      { text: 'good', textPair: 'bad bad' },
      { text: 'good', text_pair: 'bad bad' },
    ]);
    expect([theirs, theirs.scores[NAMES[0]] === alone.scores[NAMES[0]]]).toEqual([ours, false]);
    await expect(pipeline.predict({ text: 'good', pair: 'bad' })).rejects.toThrow("goes in 'textPair'");
  });
});

const csv = (...labels) =>
  writeFile('d.csv', ['text,label', ...labels.map((label) => `good,${label}`)].join('\n'));
const jsonLines = (...labels) =>
  writeFile('d.jsonl', labels.map((label) => JSON.stringify({ text: 'good', label })).join('\n'));
const SEVERAL = 'multi_label_classification';

test.each([
  [
    'spellings',
    () => csv('Café', 'café'.normalize('NFD'), 'Café', 'tea', 'tea', 'TEA'),
    [],
    ['Café', 'tea'],
    /classes +Café \(2\), tea \(2\)/,
  ],
  [
    'no labels',
    () => csv(0, 1, 'NaN', '#N/A', '', 'None'),
    [],
    ['0', '1'],
    /line 4: 'NaN'[^]*line 5[^]*line 6: the label is missing[^]*line 7/,
  ],
  [
    'a stray full stop',
    () => csv('yes', 'yes.'),
    [],
    ['yes', 'yes.'],
    /'yes' and 'yes.' are taken for different/,
  ],
  ['None among names', () => csv('None', 'some'), [], ['None', 'some'], /one class in 'label'/],
  ['-1 and 1', () => csv(-1, 1), [], ['-1', '1'], /2 rows/],
  ['-1 beside numbered classes', () => csv(0, 1, 2, -1), [], ['0', '1', '2'], /left out line 5/],
  ['-1 that is listed', () => csv(-1, 0, 1), ['--label_list=-1,0,1'], ['-1', '0', '1'], /3 rows/],
  [
    'stars',
    () => csv(3, 1, 2),
    ['--label_list', 'poor,fair,fine'],
    ['poor', 'fair', 'fine'],
    /'1' as 'poor', '2' as 'fair', '3' as 'fine'/,
  ],
  [
    'switches',
    () => jsonLines([0, 1, 0, 1], [0, 1, 1, 0]),
    ['--label_list', 'a,b,c,d', '--do_eval', 'no'],
    ['a', 'b', 'c', 'd'],
    /a \(0\), b \(2\), c \(1\), d \(1\)/,
  ],
  [
    'names with separators',
    () => csv('x', 'y', 'y|x'),
    ['--do_eval', 'no'],
    ['x', 'y'],
    /any number of classes[^]*x \(2\), y \(2\)/,
  ],
  ['a name with a comma', () => csv('"arts, music"', 'sport'), [], ['arts, music', 'sport'], /one class/],
  [
    'numbers said to be several',
    () => csv('"1,2"', 0),
    ['--problem_type', SEVERAL],
    ['0', '1', '2'],
    /any number/,
  ],
])('%s', async (_, file, flags, labels, summary) => {
  expect(await run(tinyEncoder(), file(), [...BRIEF, ...flags])).toMatchObject({
    labels,
    stderr: expect.stringMatching(summary),
  });
});

test.each([
  [[0, -1, 1], [], /line 3: the label -1.*--label-list/],
  [[0, '"1,2"'], [], /line 3: '1,2' may be several labels.*--problem-type/],
  [['x', '"x,z"'], [], /line 3: 'x,z' may be several labels/],
  [[1, 2, 5], ['--label_list', 'a,b'], /run from 1 to 5, but there are 2 names/],
])('the labels %j are refused', async (labels, flags, message) => {
  expect(await run(tinyEncoder(), csv(...labels), flags)).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});

test('tags are joined by name too', async () => {
  const id2label = { 0: 'O', 1: 'I-WHO', 2: 'B-WHO', 3: 'B-WHERE' };
  const model = tinyEncoder('bert', { architectures: ['BertForTokenClassification'], id2label });
  const file = writeFile('d.txt', 'ann B-who\nbob I-who\nlives O\n\n'.repeat(10));
  expect(await run(model, file, QUICK, { task: 'token-classification' })).toMatchObject({
    f1: 1,
    labels: Object.values(id2label),
  });
});

test('a RoBERTa tagger tells transformers of the space that it was trained with', async () => {
  const { output } = await run(
    tinyEncoder('roberta'),
    writeFile('d.txt', 'ann B-who\nlives O\n\n'.repeat(10)),
    QUICK,
    { task: 'token-classification' },
  );
  expect(JSON.parse(fs.readFileSync(path.join(output, 'tokenizer_config.json'), 'utf8'))).toEqual({
    add_prefix_space: true,
  });
  expect((await (await Pipeline.create({ modelPath: output })).predict('ann lives')).entities).toMatchObject([
    { text: 'ann', start: 0 },
  ]);
});

test("pandas' answers are read", async () => {
  const file = path.join(root, 'test/fixtures/saved/answers.csv');
  const flags = [
    '--model_name_or_path',
    tinyEncoder(),
    '--train_file',
    file,
    '--validation_file',
    file,
    '--output_dir',
    scratch(),
  ];
  expect(
    await cliJson([
      'question-answering',
      ...flags,
      '--learning_rate',
      '1e-2',
      '--num_train_epochs',
      '40',
      '--save_strategy',
      'no',
    ]),
  ).toMatchObject({ exact_match: 1 });
});

test('one file is split by class and by seed, and a resumed run keeps its split', async () => {
  captureWarnings();
  const rows = Array.from(
    { length: 100 },
    (_, index) =>
      `${'film '.repeat(index % 25)}${GOOD[index % 2]} ${index},${index < 80 ? 'common' : 'rare'}`,
  );
  const file = writeFile('d.csv', ['text,label', ...rows].join('\n'));
  const model = tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] });
  const first = await run(model, file, [...BRIEF, '--keep-checkpoints']);
  expect(first.stderr).toMatch(
    /90 rows[^]*10 rows held out.*10% of each class, seed 42[^]*common \(72\), rare \(18\)/,
  );
  expect((await run(model, file)).loss).toBe(first.loss);
  expect((await run(model, file, [...BRIEF, '--seed', '1'])).loss).not.toBe(first.loss);
  expect(
    (await run(model, file, [...BRIEF, '--seed', '1', '--resume_from_checkpoint'], { output: first.output }))
      .loss,
  ).toBe(first.loss);
});

test('copies of a text stay on one side of the split', async () => {
  captureWarnings();
  // Ten texts with seven copies each: a tenth of the rows of each class would be 4 and 4.
  const copiesOf = (index) =>
    ['film', 'Film', 'FILM', 'film ', ' film', 'film', 'film'].map((word) => `${word} ${index}`);
  const lines = Array.from({ length: 10 }, (_, index) =>
    copiesOf(index).map((text) => `${text},${index % 2}`),
  );
  const model = tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] });
  const { stderr } = await run(model, writeFile('d.csv', ['text,label', ...lines.flat()].join('\n')));
  expect(stderr).toMatch(/56 rows[^]*14 rows held out/);
});

test('several ranks print each warning and the summary once', async () => {
  const { stderr } = await run(tinyEncoder(), reviews([1], [0]), [
    ...BRIEF,
    '--nproc',
    '2',
    '--report_to',
    'none',
  ]);
  expect(
    ['has no effect', 'has no weights', 'held out'].map((text) => stderr.split(text).length - 1),
  ).toEqual([1, 1, 1]);
});
