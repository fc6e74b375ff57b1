import fs from 'node:fs';
import { models, onnx, Pipeline, pruning, saveCheckpoint, ScheduledModifierManager } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { captureWarnings, cli, cliJson, recipeOf, scratch, writeFile } from '../helpers.js';
import { textFixture, tinyEncoder } from '../text-helpers.js';

const repeat = (rows, times = 16) => Array.from({ length: times }, () => rows).flat();
const jsonLines = (rows) => writeFile('data.json', rows.map((row) => JSON.stringify(row)).join('\n'));
const files = (file) => ['--train_file', file, '--validation_file', file];
const QUICK = [
  '--learning_rate',
  '1e-2',
  '--num_train_epochs',
  '8',
  '--per_device_train_batch_size',
  '16',
  '--save_strategy',
  'no',
];
const stub = (task, data) => `zoo:nlp/${task}/obert-base/pytorch/huggingface/${data}/pruned90_quant-none`;

const SENTIMENT = [
  { text: 'a very good film', label: 'liked' },
  { text: 'bad', label: 'disliked' },
  { text: 'good', label: 'liked' },
  { text: 'the film was bad', label: 'disliked' },
];
const TAGGED = [
  { tokens: ['Ann', 'lives', 'in', 'Paris', 'Rome'], ner_tags: ['B-who', 'O', 'O', 'B-where', 'I-where'] },
  { tokens: ['😀', 'Bobs', 'film'], ner_tags: ['O', 'B-who', 'O'] },
];
const QUESTIONS = [0, 6, 14].flatMap((filler) =>
  ['Paris', 'Rome'].map((text) => {
    const before = `😀😀 ${'the film '.repeat(filler)}in `;
    return {
      question: 'Where?',
      context: `${before}${text}. Not bad.`,
      answers: { text: [text], answer_start: [[...before].length] },
    };
  }),
);

async function train(command, model, flags) {
  const output = scratch();
  return {
    output,
    ...(await cliJson([command, '--model_name_or_path', model, '--output_dir', output, ...flags])),
  };
}

async function deploy(checkpoint, task) {
  const folder = scratch();
  const report = await cliJson([
    'transformers.export_onnx',
    '--model_path',
    checkpoint,
    '--task',
    task,
    '--output_dir',
    folder,
  ]);
  return { folder, report, pipeline: await Pipeline.create({ task, modelPath: folder }) };
}

test.each([
  [
    'text_classification',
    stub('sentiment_analysis', 'sst2'),
    SENTIMENT,
    'accuracy',
    ['good film', 'bad film'],
    [{ label: 'liked' }, { label: 'disliked' }],
  ],
  [
    'token_classification',
    stub('token_classification', 'conll2003'),
    TAGGED,
    'f1',
    '😀 Bobs film',
    { entities: [{ label: 'who', text: 'Bobs', start: 3, end: 7 }] },
  ],
  [
    'question_answering',
    stub('question_answering', 'squad'),
    QUESTIONS,
    'exact_match',
    QUESTIONS[5],
    { answer: 'Rome', start: QUESTIONS[5].context.indexOf('Rome') },
  ],
])(
  '%s: teacher, sparse transfer, int8 export and prediction',
  async (task, recipe, rows, metric, input, prediction) => {
    captureWarnings();
    const [base, sparse] = [tinyEncoder(), scratch()];
    const encoder = models.fromPretrained(base);
    ScheduledModifierManager.fromYaml(
      recipeOf(
        'GMPruningModifier { params: "re:.*layer.*(query|key|value|dense).weight", final_sparsity: 0.5, end_epoch: 0 }',
      ),
    ).apply(encoder);
    saveCheckpoint(encoder, sparse);

    const data = [...files(jsonLines(repeat(rows))), '--max_seq_length', '24', '--doc_stride', '4'];
    const teacher = await train(`transformers.${task}`, base, [...data, ...QUICK]);
    const shortened = 'num_epochs=16,init_lr=1e-2,qat_start_epoch=12,observer_epoch=15';
    const student = await train(`transformers.train.${task}`, sparse, [
      ...data,
      '--do_train',
      '--do_eval',
      '--fp16',
      '--recipe',
      recipe,
      '--recipe_args',
      shortened,
      '--distill_teacher',
      teacher.output,
      '--save_strategy',
      'no',
    ]);
    expect([teacher[metric], student[metric], student.sparsity]).toEqual([1, 1, 0.5]);
    const name = 'bert.encoder.layer.0.output.dense';
    expect(
      models
        .fromPretrained(student.output)
        .getSubmodule(name)
        .weight.eq(0)
        .equal(encoder.getSubmodule(name).weight.eq(0)),
    ).toBe(true);

    const { folder, report, pipeline } = await deploy(student.output, task);
    expect([report.floatLayers, fs.readdirSync(folder)]).toEqual([
      [],
      expect.arrayContaining(['config.json', 'model.onnx', 'tokenizer.json']),
    ]);
    expect(await pipeline.predict(input)).toMatchObject(prediction);
    expect(await (await Pipeline.create({ modelPath: student.output })).predict(input)).toMatchObject(
      prediction,
    );
  },
);

test('masked language modelling trains, prunes, exports and fills', async () => {
  const recipe = writeFile(
    'r.yaml',
    recipeOf('GMPruningModifier { params: "re:.*layer.*dense.weight", final_sparsity: 0.5, end_epoch: 20 }'),
  );
  const text = writeFile('text.txt', repeat(['ann lives in paris', 'the film was good'], 64).join('\n'));
  const { output, perplexity } = await train('masked-language-modeling', tinyEncoder(), [
    ...files(text),
    ...QUICK,
    '--recipe',
    recipe,
  ]);
  expect(perplexity).toBeLessThan(1.5);
  const { folder, report } = await deploy(output, 'mlm');
  const stored = onnx
    .load(report.path)
    .graph.initializer.find(({ name }) => name === 'bert.encoder.layer.0.intermediate.dense.weight');
  expect(pruning.sparsityOf(models.fromPretrained(output).bert.encoder.layer.at(0).output.dense.weight)).toBe(
    0.5,
  );
  expect(new Float32Array(Uint8Array.from(stored.rawData).buffer).filter((value) => value === 0).length).toBe(
    512,
  );
  expect(await cliJson(['predict', '--model-path', folder, 'ann lives in [MASK]'])).toMatchObject([
    { text: 'ann lives in paris' },
  ]);
});

test.each([
  [
    'pairs',
    [
      { premise: 'good', hypothesis: 'good', label: 1 },
      { premise: 'good', hypothesis: 'bad', label: 0 },
    ],
    'matthews_correlation',
  ],
  [
    'scores',
    [
      { text: 'good', label: 0.9 },
      { text: 'not bad', label: 0.5 },
      { text: 'bad', label: 0 },
    ],
    'spearman',
  ],
  [
    'several labels',
    [
      { text: 'good ann', labels: ['person', 'praise'] },
      { text: 'bob', labels: ['person'] },
      { text: 'the', labels: [] },
    ],
    'f1',
  ],
])('text classification of %s', async (_, rows, metric) => {
  expect(
    (
      await train('text-classification', tinyEncoder('roberta'), [
        ...files(jsonLines(repeat(rows))),
        ...QUICK,
      ])
    )[metric],
  ).toBeGreaterThan(0.99);
});

test('a teacher with another tokenizer needs the flag, and then teaches', async () => {
  const data = [...files(jsonLines(repeat(SENTIMENT))), ...QUICK];
  const teacher = await train('text-classification', tinyEncoder('roberta'), data);
  const flags = [
    ...data,
    '--distill_teacher',
    teacher.output,
    '--recipe',
    writeFile('r.yaml', recipeOf('DistillationModifier { hardness: 1 }')),
  ];
  const refused = await cli([
    'text-classification',
    '--model_name_or_path',
    tinyEncoder(),
    '--output_dir',
    scratch(),
    ...flags,
  ]);
  expect([refused.status, refused.stderr]).toEqual([2, expect.stringContaining('--use-teacher-tokenizer')]);
  expect(
    (await train('text-classification', tinyEncoder(), [...flags, '--use_teacher_tokenizer', 'True']))
      .accuracy,
  ).toBe(1);
});

describe('data files', () => {
  const CSV = 'text,label\n"good, very good",1\ncafé bad,0\n"the\nfilm",1\n';
  const evaluate = (model, file) =>
    cliJson(['text-classification', '--model_name_or_path', model, '--validation_file', file]);

  test('read alike however they were saved', async () => {
    const model = tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] });
    const expected = await evaluate(model, writeFile('d.csv', CSV));
    const variants = {
      'bom.csv': `\uFEFF${CSV.replaceAll('\n', '\r\n')}`,
      'utf16.tsv': Buffer.from(
        '\uFEFFtext\tlabel\ngood, very good\t1\ncafé bad\t0\nthe film\t1\n',
        'utf16le',
      ),
      'windows.csv': Buffer.from(
        'My data;;\n;;\n; Text ;LABEL\n0;good, very good;1,0\n\n1;café bad;0\n2;the film;1\n',
        'latin1',
      ),
      'category.csv': CSV.replace('label', 'Category'),
      'array.json': JSON.stringify([
        { text: 'good, very good', label: 1 },
        { text: 'café bad', label: '0' },
        { text: 'the film', label: 1 },
      ]),
    };
    for (const [name, contents] of Object.entries(variants))
      expect(await evaluate(model, writeFile(name, contents)), name).toEqual(expected);
    expect(await evaluate(model, textFixture('sst2.parquet'))).toHaveProperty('accuracy');
  });

  test.each([
    [
      'text-classification',
      CSV,
      'text,grade\ngood,1\n',
      "has no column 'label'. Its columns are 'text', 'grade'",
    ],
    [
      'text-classification',
      CSV,
      'text,label\ngood,1\n\nbad,7\n',
      "line 4: the label '7' was not seen in training",
    ],
    ['text-classification', CSV, 'text,label\ngood,1\nbad,0\nnot, good,0\n', 'line 4: there are 3 cells'],
    [
      'token-classification',
      JSON.stringify(TAGGED),
      '{"tokens": ["a"], "ner_tags": []}\n{}',
      'line 1: there are 1 words, but 0 tags',
    ],
    [
      'question-answering',
      JSON.stringify(QUESTIONS),
      JSON.stringify({
        data: [
          {
            paragraphs: [
              { context: '😀 Rome', qas: [{ question: '?', answers: [{ text: 'Rome', answer_start: 3 }] }] },
            ],
          },
        ],
      }),
      /record 1: .*not at its answer_start, 3. It is at 2/,
    ],
  ])('%s, mistake %#, names its row or column', async (command, good, bad, message) => {
    const { status, stderr } = await cli([
      command,
      '--model_name_or_path',
      tinyEncoder(),
      '--train_file',
      writeFile('a', good),
      '--validation_file',
      writeFile('b', bad),
      '--output_dir',
      scratch(),
    ]);
    expect(status).toBe(2);
    expect(stderr).toMatch(message);
  });
});

test('a model for another task is refused', async () => {
  await expect(Pipeline.create({ task: 'qa', modelPath: tinyEncoder() })).rejects.toThrow('no head');
});
