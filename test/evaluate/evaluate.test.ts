import fs from 'node:fs';
import path from 'node:path';
import { evaluate, metrics, models, noGrad, Pipeline, saveCheckpoint } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import {
  answersOf,
  beirFolder,
  classifierWith,
  labelledBy,
  modelFor,
  PASSAGES,
  plain,
  rowsFile,
  shiftedCopy,
  TEXTS,
} from '../compress/texts.js';
import { captureWarnings, cli, cliJson, root, scratch, writeFile } from '../helpers.js';

const refusalOf = (options) => evaluate(options).catch(({ message }) => message);
const dot = (a, b) => a.reduce((sum, value, at) => sum + value * b[at], 0);

async function exported(model) {
  const folder = scratch();
  await cliJson(['export', model, '--format', 'runtime', '--output-dir', folder]);
  return path.join(folder, 'runtime.safetensors');
}

describe('a classifier', () => {
  const threeClasses = () => classifierWith({ card: 0.5, other: 0.4, fraud: 0.1 });

  test('gets its metric on every row, as a checkpoint and as one file', async () => {
    const model = await threeClasses();
    const answered = await labelledBy(model);
    const rows = answered.map((row, at) => (at % 5 === 0 ? { ...row, label: 'card' } : row));
    const [answers, labels] = [answered, rows].map((own) => own.map(({ label }) => label));
    const file = await exported(model);
    for (const source of [model, file]) {
      const report = await cliJson(['evaluate', source, '--data', rowsFile(rows)]);
      expect(report).toMatchObject({
        metric: 'accuracy',
        value: metrics.accuracy(answers, labels),
        examples: TEXTS.length,
      });
      expect([report.low < report.value, report.value < report.high]).toEqual([true, true]);
      expect(report.classes.find(({ name }) => name === 'card')).toEqual({
        name: 'card',
        examples: labels.filter((label) => label === 'card').length,
        found: answers.filter((label) => label === 'card').length,
      });
      expect(report.bytes / fs.statSync(file).size).toBeCloseTo(1, 0);
    }
  });

  test('that keeps its accuracy but loses a rare class misses its budget, by name', async () => {
    const against = await threeClasses();
    const rows = await labelledBy(against);
    const model = shiftedCopy(against, [0, 0, -100]);
    const args = ['evaluate', model, '--against', against, '--data', rowsFile(rows), '--keep', '80%'];
    const { status, stdout } = await cli(args);
    expect([status, stdout]).toEqual([
      3,
      expect.stringMatching(/missed, since a class lost too much[^]*'fraud' does not keep 90\.0%/),
    ]);

    const { kept, changed, verdict } = await cliJson([...args, '--keep-class', '0']);
    const frauds = rows.filter(({ label }) => label === 'fraud').length;
    expect([changed, kept.share, verdict]).toEqual([
      frauds,
      expect.closeTo(1 - frauds / rows.length, 9),
      'met',
    ]);

    const barely = await cli([...args, '--keep-class', '0', '--keep', String(kept.share + 1e-6)]);
    expect(barely.stdout).toContain('is missed by less than 0.1 points');
  });

  test('has three verdicts, and says how many examples would settle one', async () => {
    const against = await threeClasses();
    const verdictAt = (keep) => evaluate({ model: against, against, data: plain(), keep, maxExamples: 100 });
    expect(await verdictAt(0.9)).toMatchObject({ verdict: 'met', examples: 100, moreExamples: undefined });
    // With no change in n examples, the interval's end is 1 - 1.96^2 / n.
    expect(await verdictAt(0.99)).toMatchObject({ verdict: 'likely met', moreExamples: 290 });
  });

  test('needs labels or another model, and that one its classes', async () => {
    const model = await threeClasses();
    expect(await refusalOf({ model, data: plain() })).toContain('--against');
    expect(await refusalOf({ model, data: plain(), keep: 0.9 })).toContain('Name that model');
    expect(
      await refusalOf({ model, data: plain(), against: await classifierWith({ a: 0.5, b: 0.5 }) }),
    ).toContain('different classes');
    expect(await refusalOf({ model, data: beirFolder() })).toContain('data for search');
    expect(await refusalOf({ model, data: plain(), use: 'search' })).toContain('embedders and rerankers');
  });
});

describe('an embedder', () => {
  function embedder(settings) {
    const folder = scratch();
    fs.cpSync(path.join(root, 'test/fixtures/sentences/every-pooling'), folder, { recursive: true });
    writeFile('config_sentence_transformers.json', JSON.stringify(settings), folder);
    return folder;
  }

  test('searches with its prompts and its similarity', async () => {
    const model = embedder({ prompts: { query: 'who: ', passage: 'where: ' }, similarity_fn_name: 'dot' });
    const pipeline = await Pipeline.create({ task: 'feature-extraction', modelPath: model });
    const documents = await pipeline.predict(PASSAGES, { promptName: 'document' });
    const queries = await pipeline.predict(
      PASSAGES.slice(0, 60).map((text) => text.slice(0, 50)),
      { promptName: 'query' },
    );
    const gains = queries.flatMap((query, own) => {
      const scores = documents.map((document) => dot(query, document));
      const best = [...scores.keys()].sort((a, b) => scores[b] - scores[a]).slice(0, 10);
      return best.map((at, rank) => ([2, 1][at - own] ?? 0) / Math.log2(rank + 2) / (2 + 1 / Math.log2(3)));
    });
    const expected = gains.reduce((a, b) => a + b) / queries.length;
    for (const source of [model, await exported(model)]) {
      const report = await evaluate({ model: source, data: beirFolder() });
      expect(report).toMatchObject({
        metric: 'nDCG@10',
        value: expect.closeTo(expected, 6),
        examples: 60,
        documents: 120,
      });
    }
    expect((await evaluate({ model: embedder({}), data: beirFolder() })).value).not.toBeCloseTo(expected, 4);
  });

  test('reads a table of queries and documents as it reads the same in a folder', async () => {
    const model = embedder({});
    const rows = PASSAGES.slice(0, 60).flatMap((text, at) =>
      [at, at + 1, at + 60].map((own, place) => ({
        query: text.slice(0, 50),
        document: PASSAGES[own],
        score: 2 - place,
      })),
    );
    const [table, folder] = [
      await evaluate({ model, data: rowsFile(rows) }),
      await evaluate({ model, data: beirFolder() }),
    ];
    expect(table).toMatchObject({ use: 'search', documents: 120, value: expect.closeTo(folder.value, 6) });
  });

  test.each([
    ['search', PASSAGES],
    ['similarity', TEXTS],
  ])("whose vectors are negated keeps its own %s, but none on the original's index", async (use, texts) => {
    captureWarnings();
    const against = modelFor('BertModel');
    const negated = models.fromPretrained(against);
    const last = negated.namedParameters().filter(([name]) => name.includes('layer.2.output.LayerNorm'));
    noGrad(() => last.forEach(([, values]) => values.mul_(-1)));
    const model = scratch();
    saveCheckpoint(negated, model);
    const report = await evaluate({ model, against, data: plain(texts) });
    expect(report).toMatchObject({ use, kept: { share: expect.closeTo(1, 3) } });
    expect(report.keptOnOldIndex.share).toBeLessThan(0.1);
  });

  test("says what is wrong with a folder in BEIR's layout", async () => {
    const model = embedder({});
    const data = beirFolder();
    fs.appendFileSync(path.join(data, 'qrels/test.tsv'), 'q1\tnone\t1\n');
    expect((await evaluate({ model, data })).notes.join()).toContain('left out 1 judgement');
    writeFile('qrels/test.tsv', 'query-id\tcorpus-id\tscore\n1\t1\t1\n', data);
    expect(await refusalOf({ model, data })).toContain('Check that its ids');
    fs.rmSync(path.join(data, 'qrels'), { recursive: true });
    expect(await refusalOf({ model, data })).toContain('no judgements in qrels/test.tsv');
  });
});

test('a reranker is judged within lists of near documents', async () => {
  const model = modelFor('BertForSequenceClassification', { num_labels: 1, initializer_range: 0.2 });
  // With no more documents than a list holds, each list is the whole corpus.
  const documents = TEXTS.filter((_, at) => at % 25 === 0);
  const rows = documents.map((document) => ({ query: `who ${document}`, document }));
  const pipeline = await Pipeline.create({ task: 'text-ranking', modelPath: model });
  const rankings = await pipeline.predict(rows.map(({ query }) => ({ query, documents })));
  const ranks = rankings.map((ranking, own) => ranking.findIndex(({ index }) => index === own));
  const expected =
    ranks.reduce((sum, rank) => sum + (rank < 10 ? 1 / Math.log2(rank + 2) : 0), 0) / rows.length;
  const report = await evaluate({ model, task: 'text-ranking', data: rowsFile(rows) });
  expect(report).toMatchObject({ metric: 'nDCG@10 within lists', value: expect.closeTo(expected, 6) });
});

test('a tagger has a recall for each type of entity', async () => {
  const model = modelFor('BertForTokenClassification', {
    id2label: { 0: 'O', 1: 'B-X', 2: 'I-X', 3: 'B-Y' },
  });
  const rows = TEXTS.map((text) => ({ tokens: text.split(' '), ner_tags: ['B-X', 'O', 'B-X'] }));
  const answers = await answersOf(
    model,
    rows.map(({ tokens }) => ({ tokens })),
  );
  const expected = metrics.entityScores(
    answers.map(({ tags }) => tags),
    rows.map((row) => row.ner_tags),
  );
  expect(await evaluate({ model, data: rowsFile(rows) })).toMatchObject({
    value: expect.closeTo(expected.f1, 9),
    classes: [
      { name: 'X', examples: 2 * rows.length, found: Math.round(2 * rows.length * expected.recall) },
      { name: 'Y', examples: 0 },
    ],
  });
});

test("answers get SQuAD's F1", async () => {
  const model = modelFor('BertForQuestionAnswering');
  const questions = TEXTS.map((context) => ({ question: 'who', context }));
  const answers = (await answersOf(model, questions)).map(({ answer }) => answer);
  const rows = questions.map((row) => ({ ...row, answers: { text: [row.context], answer_start: [0] } }));
  const { f1 } = metrics.squadScores(
    answers,
    TEXTS.map((text) => [text]),
  );
  expect((await evaluate({ model, data: rowsFile(rows) })).value).toBeCloseTo(f1, 9);
});

test('a model that fills masks is scored on a masked word of each text', async () => {
  const model = modelFor('BertForMaskedLM');
  const [{ token }] = (await answersOf(model, '[MASK]')).masks[0];
  const report = await evaluate({ model, data: plain(['film', 'good', '!']) });
  expect(report).toMatchObject({ examples: 2, value: ['film', 'good'].includes(token) ? 0.5 : 0 });
  expect(report.notes.join()).toContain('no word of it is one token');
});

test('a language model gets its perplexity', async () => {
  const model = path.join(root, 'test/releases/0.2.0/model.gguf');
  const sequences = Array.from({ length: 12 }, (_, at) => [1, 2 + at, 5, 3 + (at % 4), 7]);
  const data = rowsFile(sequences.map((ids) => ({ input_ids: ids })));
  const { value, low, high, kept } = await evaluate({ model, against: model, data });
  expect(value / models.fromPretrained(model).perplexity(sequences)).toBeCloseTo(1, 4);
  expect([low < value, value < high, kept.share]).toEqual([true, true, 1]);
});

test("an image classifier's changed answers name their files", async () => {
  const against = path.join(root, 'test/fixtures/images/resnet');
  const pictures = ['portrait.jpg', 'images/waves.png'].map((name) => path.join(root, 'test/fixtures', name));
  const pipeline = await Pipeline.create({ task: 'image-classification', modelPath: against });
  const [{ top }] = await pipeline.predict(pictures);
  const data = scratch();
  for (const { label } of top.slice(0, 2))
    writeFile(`${label}/portrait.jpg`, fs.readFileSync(pictures[0]), data);
  expect(await evaluate({ model: against, data })).toMatchObject({
    metric: 'accuracy',
    value: 0.5,
    examples: 2,
  });

  const negated = models.fromPretrained(against);
  const head = negated.namedParameters().filter(([name]) => name.startsWith('classifier'));
  noGrad(() => head.forEach(([, values]) => values.mul_(-1)));
  const model = scratch();
  saveCheckpoint(negated, model);
  const { changes } = await evaluate({ model, against, data });
  expect(changes.map(({ input }) => path.basename(input))).toEqual(['portrait.jpg', 'portrait.jpg']);
});
