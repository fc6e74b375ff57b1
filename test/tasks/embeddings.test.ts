import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { describe, expect, test } from 'vitest';
// Only the commands' reports show it.
import { retrievalScores } from '../../dist/evaluation/metrics.js';
import {
  captureWarnings,
  cli,
  cliJson,
  expectClose,
  fixture,
  program,
  recipeOf,
  root,
  scratch,
  writeFile,
} from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const { texts, folders } = fixture('sentences');
const folderOf = (name) => path.join(root, 'test/fixtures/sentences', name);
const matrixOf = (vectors) => st.stack(vectors.map((vector) => st.tensor(vector)));

async function exported(checkpoint, format, ...flags) {
  const folder = scratch();
  await cliJson(['export', checkpoint, '--format', format, '--output-dir', folder, ...flags]);
  return folder;
}

function copyOf(name, changes = {}) {
  const folder = scratch();
  fs.cpSync(folderOf(name), folder, { recursive: true });
  for (const [file, contents] of Object.entries(changes)) writeFile(file, JSON.stringify(contents), folder);
  return folder;
}

describe.each(Object.entries(folders))('the %s folder', (name, cases) => {
  const expectVectors = async (pipeline) => {
    expect(pipeline.task).toBe('feature-extraction');
    for (const [options, expected] of cases)
      expectClose(matrixOf(await pipeline.predict(texts, { ...options, tooLong: 'cut' })), expected, 1e-4);
    expect(await pipeline.predict(texts[0])).toBeInstanceOf(Float32Array);
    await pipeline.close();
  };

  test("gives sentence-transformers' vectors, also after saving", async () => {
    const warnings = captureWarnings();
    await expectVectors(await st.Pipeline.create({ modelPath: folderOf(name) }));
    expect(warnings).toEqual(name === 'bare' ? [expect.stringContaining('their mean')] : []);
    const modelPath = scratch();
    st.saveCheckpoint(st.models.fromPretrained(folderOf(name), { task: 'feature-extraction' }), modelPath);
    await expectVectors(await st.Pipeline.create({ modelPath }));
  });

  test('gives them from each export', async () => {
    await expectVectors(await Pipeline.create({ modelPath: await exported(folderOf(name), 'runtime') }));
    await expectVectors(await st.Pipeline.create({ modelPath: await exported(folderOf(name), 'onnx') }));
  });
});

test('an early folder, with its encoder in a subfolder and its poolings as switches', async () => {
  const folder = scratch();
  fs.cpSync(folderOf('bare'), path.join(folder, '0_Transformer'), { recursive: true });
  const types = ['Transformer', 'Pooling'];
  writeFile(
    'modules.json',
    JSON.stringify(
      types.map((type, at) => ({ path: `${at}_${type}`, type: `sentence_transformers.models.${type}` })),
    ),
    folder,
  );
  writeFile(
    '1_Pooling/config.json',
    JSON.stringify({ pooling_mode_mean_tokens: true, pooling_mode_cls_token: true }),
    folder,
  );
  const vectors = matrixOf(
    await (await Pipeline.create({ modelPath: await exported(folder, 'runtime') })).predict(texts),
  );
  expectClose(vectors.slice(1, 8), folders.bare[0][1], 1e-4);
});

test('what is not understood is refused by name', async () => {
  const modules = JSON.parse(fs.readFileSync(path.join(folderOf('dense'), 'modules.json'), 'utf8'));
  const open = (changes) => st.Pipeline.create({ modelPath: copyOf('dense', changes) });
  await expect(open({ 'modules.json': modules.with(3, { ...modules[3], type: 'x.LSTM' }) })).rejects.toThrow(
    'of type LSTM',
  );
  await expect(open({ 'modules.json': modules.with(2, { ...modules[2], path: '../x' }) })).rejects.toThrow(
    'modules.json',
  );
  await expect(open({ '1_Pooling/config.json': { pooling_mode: 'median' } })).rejects.toThrow('pooling_mode');
  const pipeline = await open({});
  await expect(pipeline.predict('a', { promptName: 'qeury' })).rejects.toThrow("Did you mean 'query'");
  await expect(pipeline.predict('a', { truncateDim: 99 })).rejects.toThrow('only 6 values');
  await expect(pipeline.predict(['a', null])).rejects.toThrow('takes texts');
});

const wider = (config = {}) =>
  tinyEncoder('bert', {
    hidden_size: 64,
    intermediate_size: 96,
    vocab_size: 1100,
    num_hidden_layers: 2,
    ...config,
  });

test('in int8, a vector is the same whatever else is in its batch', async () => {
  const pipeline = await Pipeline.create({ modelPath: await exported(wider(), 'runtime', '--int8') });
  const many = Array.from({ length: 90 }, (_, index) => 'good film '.repeat(index % 13));
  const together = await pipeline.predict(many);
  for (const index of [0, 17, 89]) expect(await pipeline.predict(many[index])).toEqual(together[index]);
});

test('transformers.js runs an export, in float and in int8', async () => {
  captureWarnings();
  const checkpoint = wider();
  const folder = await exported(checkpoint, 'transformers.js');
  const expected = matrixOf(
    await (await st.Pipeline.create({ modelPath: checkpoint })).predict(texts.slice(0, 2)),
  );
  const { fp32, q8 } = await program('transformers-js.js', [
    'feature-extraction',
    folder,
    ...texts.slice(0, 2),
  ]);
  expectClose(st.tensor(fp32.together), expected, 1e-4);
  expectClose(st.tensor(q8.together), expected, 0.08);
  expectClose(st.tensor(q8.alone[0]), st.tensor(q8.together[0]), 1e-5);
  const [float, int8] = ['model', 'model_quantized'].map(
    (file) => fs.statSync(path.join(folder, 'onnx', `${file}.onnx`)).size,
  );
  expect(int8).toBeLessThan(float / 2.5);
  expectClose(
    matrixOf(await (await st.Pipeline.create({ modelPath: folder })).predict(texts.slice(0, 2))),
    expected,
    1e-4,
  );

  const classifier = wider({ architectures: ['BertForSequenceClassification'] });
  const { label, score } = await (await st.Pipeline.create({ modelPath: classifier })).predict(texts[0]);
  const labelled = await program('transformers-js.js', [
    'text-classification',
    await exported(classifier, 'transformers.js'),
    texts[0],
  ]);
  expect(labelled.fp32).toEqual([{ label, score: expect.closeTo(score, 4) }]);
});

test('predict embeds a file into JSON Lines or .npy', async () => {
  const input = writeFile('texts.csv', `id,text\n1,${texts[0]}\n2,\n3,"${texts[2]}"\n`);
  const into = async (name) => {
    const file = path.join(scratch(), name);
    const { status, stderr } = await cli([
      'predict',
      '--model-path',
      folderOf('dense'),
      '--input-file',
      input,
      '--output-file',
      file,
    ]);
    expect(status, stderr).toBe(0);
    expect(stderr).toMatch(/empty[^]*100%/);
    expect(fs.readdirSync(path.dirname(file))).toEqual([name]);
    return fs.readFileSync(file);
  };
  const expected = folders.dense[0][1];
  const lines = String(await into('out.jsonl'))
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines.map(({ row }) => row)).toEqual([2, 4]);
  expectClose(st.tensor(lines[1].embedding), expected.select(0, 2), 1e-4);
  const npy = await into('out.npy');
  expect(npy.toString('latin1', 0, 128)).toMatch(
    /^\x93NUMPY.{4}\{'descr': '<f4', 'fortran_order': False, 'shape': \(3, 5\), \} +\n$/s,
  );
  expectClose(
    st.tensor(new Float32Array(new Uint8Array(npy.subarray(128)).buffer)).view(3, 5),
    expected.slice(0, 0, 3),
    1e-4,
  );
});

describe('a reranker', () => {
  const scorer = (config = {}) =>
    wider({ architectures: ['BertForSequenceClassification'], num_labels: 1, ...config });
  const [query, documents] = [
    'who lives in paris?',
    ['ann lives in paris', '', 'the film was bad', 'bob lives in rome'],
  ];

  test('orders documents by the score of each pair, in both Pipelines and in predict', async () => {
    const modelPath = scorer({ sbert_ce_default_activation_function: 'torch.nn.modules.linear.Identity' });
    const pipeline = await st.Pipeline.create({ modelPath });
    const pairs = await pipeline.predict(documents.map((textPair) => ({ text: query, textPair })));
    const logits = pairs.map(({ score }, index) => ({ index, score: Math.log(score / (1 - score)) }));
    const expected = logits
      .sort((a, b) => b.score - a.score)
      .map(({ index, score }) => ({ index, score: expect.closeTo(score, 6) }));
    expect([pipeline.task, await pipeline.predict({ query, documents })]).toEqual(['text-ranking', expected]);
    const served = await Pipeline.create({ modelPath: await exported(modelPath, 'runtime') });
    expect(
      await served.predict([
        { query, documents },
        { query, documents: [] },
      ]),
    ).toEqual([expected, []]);
    expect(await cliJson(['predict', '--model-path', modelPath, '--query', query, ...documents])).toEqual(
      expected,
    );
    await expect(pipeline.predict({ query, documents: 'one' })).rejects.toThrow(
      "list of texts in 'documents'",
    );
  });

  test('gives shares unless its config says otherwise, and must have one output', async () => {
    const rank = async (modelPath) =>
      (await st.Pipeline.create({ task: 'text-ranking', modelPath })).predict({ query, documents });
    const logit = (
      await (
        await st.Pipeline.create({ modelPath: scorer({ problem_type: 'regression' }) })
      ).predict({ text: query, textPair: documents[0] })
    ).score;
    expect((await rank(scorer())).find(({ index }) => index === 0).score).toBeCloseTo(
      1 / (1 + Math.exp(-logit)),
      6,
    );
    await expect(rank(scorer({ num_labels: 3 }))).rejects.toThrow('3 classes');
    await expect(rank(wider())).rejects.toThrow('no head for text-ranking');
  });
});

test("nDCG is scikit-learn's", () => {
  const { gains, ndcg } = fixture('retrieval');
  expect(retrievalScores(gains.map((own) => ({ gains: own, allGains: own }))).ndcg_at_10).toBeCloseTo(
    ndcg,
    9,
  );
});

describe('training', () => {
  const WORDS = 'film good bad very ann bob paris rome cafe lives who where'.split(' ');
  const rows = WORDS.flatMap((first, at) =>
    WORDS.filter((word) => word !== first).map((second) => ({
      first,
      second,
      partner: WORDS[(at + 5) % 12],
    })),
  );
  const csv = (header, cellsOf) =>
    writeFile('data.csv', [header, ...rows.map(cellsOf)].filter(Boolean).join('\n'));
  const DATA = {
    scored: () =>
      csv(
        '',
        ({ first, second }) =>
          `the ${first} was,a ${second} does,${((WORDS.indexOf(first) + WORDS.indexOf(second)) / 5).toFixed(1)}`,
      ),
    pairs: () => csv('query,answer', ({ first, partner }) => `the ${first},${partner} was`),
    plain: () => csv('text', ({ first, second }) => `the ${first} was ${second}`),
  };
  const PRUNE = recipeOf(
    "GMPruningModifier {params: ['re:.*encoder.*(query|key|value|dense).weight'], init_sparsity: 0.5, final_sparsity: 0.5, start_epoch: 0, end_epoch: 1}",
    'EpochRangeModifier {end_epoch: 8}',
  );
  const STILL = { hidden_dropout_prob: 0, attention_probs_dropout_prob: 0 };
  const train = async (task, model, kind, ...flags) => {
    const [file, output] = [DATA[kind](), scratch()];
    const settings = [
      '--learning-rate',
      '2e-3',
      '--per-device-train-batch-size',
      '12',
      '--save-strategy',
      'no',
      '--output-dir',
      output,
    ];
    return {
      output,
      ...(await cliJson([
        task,
        '--model-name-or-path',
        model,
        '--train-file',
        file,
        '--validation-file',
        file,
        ...settings,
        ...flags,
      ])),
    };
  };

  test.each([
    ['feature-extraction', 'scored', 'spearman', 0.7],
    ['feature-extraction', 'pairs', 'ndcg_at_10', 0.95],
    ['text-ranking', 'scored', 'spearman', 0.7],
    ['text-ranking', 'pairs', 'ndcg_at_10', 0.8],
  ])('%s learns from %s data', async (task, kind, metric, least) => {
    const result = await train(
      task,
      wider(STILL),
      kind,
      '--num-train-epochs',
      task === 'text-ranking' && kind === 'pairs' ? '40' : '10',
    );
    expect(result[metric]).toBeGreaterThan(least);
    expect((await st.Pipeline.create({ modelPath: result.output })).task).toBe(task);
  });

  test("a pruned embedder stays in its teacher's space, and says how close it is", async () => {
    captureWarnings();
    const model = wider(STILL);
    const recipe = ['--recipe', writeFile('recipe.yaml', PRUNE)];
    const [kept, free] = [
      await train('feature-extraction', model, 'pairs', ...recipe),
      await train('feature-extraction', model, 'pairs', ...recipe, '--distill-teacher', 'disable'),
    ];
    expect(kept).toMatchObject({
      sparsity: expect.closeTo(0.5, 1),
      teacher_ndcg_at_10: expect.any(Number),
      recall_at_10: expect.any(Number),
    });
    const [original, student, drifted] = await Promise.all(
      [model, kept.output, free.output].map(async (modelPath) =>
        matrixOf(
          await (
            await st.Pipeline.create({ modelPath })
          ).predict(
            rows.flatMap(({ first, partner }) => [`the ${first}`, `${partner} was`]),
            { normalize: true },
          ),
        ),
      ),
    );
    const closeness = (vectors) => vectors.mul(original).sum(1).mean().item();
    expect(kept.cosine_to_teacher).toBeCloseTo(closeness(student), 3);
    expect(closeness(student)).toBeGreaterThan(Math.max(0.97, closeness(drifted)));
  });

  test('plain text trains against a teacher, and needs one', async () => {
    const recipe = ['--recipe', writeFile('recipe.yaml', PRUNE)];
    expect(
      (await train('feature-extraction', wider(STILL), 'plain', ...recipe)).cosine_to_teacher,
    ).toBeGreaterThan(0.99);
    const scorer = wider({ ...STILL, architectures: ['BertForSequenceClassification'], num_labels: 1 });
    expect((await train('text-ranking', scorer, 'plain', ...recipe)).spearman_to_teacher).toBeGreaterThan(
      0.8,
    );
    const refused = await cli([
      'feature-extraction',
      '--model-name-or-path',
      wider(),
      '--train-file',
      DATA.plain(),
      '--distill-teacher',
      'disable',
      '--output-dir',
      scratch(),
    ]);
    expect(refused).toMatchObject({ status: 2, stderr: expect.stringContaining('without a teacher') });
  });

  test("trained Dense layers go back into their modules' folders", async () => {
    const { output } = await train(
      'feature-extraction',
      folderOf('dense'),
      'pairs',
      '--num-train-epochs',
      '1',
    );
    const [before, after] = [folderOf('dense'), output].map(
      (folder) => st.readStateDict(path.join(folder, '2_Dense/model.safetensors'))['linear.weight'],
    );
    expect([after.equal(before), after.equal(st.readStateDict(output)['2_Dense.linear.weight'])]).toEqual([
      false,
      true,
    ]);
  });
});
