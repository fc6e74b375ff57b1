import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { compress, evaluate } from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { captureWarnings, cli, root, scratch } from '../helpers.js';
import { compressUntil } from './helpers.js';
import {
  answersOf,
  beirFolder,
  classifierWith,
  labelledBy,
  modelFor,
  PASSAGES,
  plain,
  quickly,
  rowsFile,
  TEXTS,
  WORDS,
} from './texts.js';

const stateOf = (folder) => JSON.parse(fs.readFileSync(path.join(folder, 'search.json'), 'utf8'));
const pageOf = ({ outputDir }) => fs.readFileSync(path.join(outputDir, 'report.html'), 'utf8');
const refusalOf = (options) => quickly({ time: '1h', ...options }).catch(({ message }) => message);
const halves = () => classifierWith({ bad: 0.5, good: 0.5 });
const MANY_TEXTS = WORDS.flatMap((word) => TEXTS.map((text) => `${text} ${word}`));

function editJson(file, change) {
  fs.writeFileSync(file, JSON.stringify({ ...JSON.parse(fs.readFileSync(file, 'utf8')), ...change }));
}

describe('an embedder', () => {
  test('of passages is judged by an estimate of search, which says what it is', async () => {
    captureWarnings();
    const model = modelFor('BertModel');
    const flags = ['--data', plain(PASSAGES), '--keep', '50%', '--time', '6s', '--output-dir', scratch()];
    const { stdout, stderr } = await cli(['compress', model, ...flags]);
    expect(stderr).toMatch(/use +search.*assumed/);
    expect(stdout).toMatch(
      /made queries .* keeps an estimated[^]*estimate from passages alone[^]*against an index/,
    );
    // A line for each candidate, and no bar. The result's speed is the same in both places.
    const { candidates, chosen } = JSON.parse(
      fs.readFileSync(path.join(flags.at(-1), 'report.json'), 'utf8'),
    );
    const speeds = [...stderr.matchAll(/: ([\d.]+x) as fast/g)].map(([, speed]) => speed);
    expect([speeds.length, stderr.includes('ETA')]).toEqual([candidates.length, false]);
    expect(stdout).toMatch(new RegExp(`throughput.* ${speeds[chosen]} as fast`));

    const compared = await quickly({ model, data: plain(PASSAGES), use: 'similarity', time: 1 });
    expect(compared).toMatchObject({
      use: 'similarity',
      isEstimate: false,
      metric: expect.stringContaining('Spearman'),
    });
  });

  test('with judgements is judged on the whole corpus, and its candidates can be saved', async () => {
    captureWarnings();
    const [model, data] = [modelFor('BertModel'), beirFolder()];
    const report = await quickly({ model, data, saveCandidates: true });
    expect(report).toMatchObject({
      metric: 'nDCG@10',
      isEstimate: false,
      examples: { choosing: 20, final: 40, documents: 120 },
    });
    const saved = path.join(report.outputDir, 'candidates', String(report.chosen));
    expect(await answersOf(saved, TEXTS[0])).toEqual(await answersOf(report.outputDir, TEXTS[0]));
  });

  test('that was saved with truncate_dim is compressed', async () => {
    const model = scratch();
    fs.cpSync(path.join(root, 'test/fixtures/sentences/every-pooling'), model, { recursive: true });
    editJson(path.join(model, 'config_sentence_transformers.json'), {
      truncate_dim: 8,
      similarity_fn_name: 'dot',
    });
    const { outputDir } = await quickly({ model, data: plain(), time: 2 });
    expect(await answersOf(outputDir, 'a film')).toHaveLength(8);
    const { keptOnOldIndex } = await evaluate({ model: outputDir, against: model, data: plain() });
    expect(keptOnOldIndex.share).toBeGreaterThan(0.5);
  });
});

describe('classes', () => {
  test('a rare one gets more examples than its share, which do not count in the metric', async () => {
    const model = await classifierWith({ card: 0.5, other: 0.45, fraud: 0.05 });
    const rows = await labelledBy(model, MANY_TEXTS);
    const share = rows.filter(({ label }) => label === 'fraud').length / rows.length;
    const { classes, examples, outputDir } = await quickly({ model, data: rowsFile(rows), time: 3 });
    const fraud = classes.find(({ name }) => name === 'fraud');
    expect(fraud.examples).toBeGreaterThan(1.5 * share * examples.final);
    const { extra } = stateOf(outputDir).split.final;
    expect(Math.abs(fraud.examples - extra.length - share * examples.final)).toBeLessThan(1.5);
  });

  test('a candidate that harms one is refused, however loose the budget', async () => {
    const model = await classifierWith({ card: 0.5, other: 0.4, fraud: 0.1 });
    const options = { model, data: plain(), validationData: plain(MANY_TEXTS), keep: 0.01, keepClass: 1 };
    const report = await quickly({ ...options, time: 10 });
    const harmful = report.candidates.filter(({ lostClass }) => lostClass);
    expect(harmful).not.toEqual([]);
    expect(harmful.filter(({ meetsBudget }) => meetsBudget)).toEqual([]);
    expect(pageOf(report)).toContain(`of &#39;${harmful[0].lostClass.name}`);
  });

  test('those that the data lacks are named', async () => {
    const model = await classifierWith({ card: 0.4, other: 0.3, fraud: 0.3 });
    const rows = (await labelledBy(model))
      .filter(({ label }, at) => label === 'card' || at % 10 === 0)
      .map(({ text }) => ({ text, label: 'card' }));
    const report = await quickly({ model, data: rowsFile(rows), time: 3 });
    expect(report.classes.filter(({ state }) => state === 'absent').map(({ name }) => name)).toEqual([
      'other',
      'fraud',
    ]);
    expect(pageOf(report)).toContain('No examples at all');
  });

  test('one that is renamed between two runs has its new name', async () => {
    const options = { model: await halves(), data: plain(), outputDir: scratch() };
    await quickly({ ...options, time: 2 });
    editJson(path.join(options.model, 'config.json'), {
      id2label: { 0: 'bad', 1: 'fine' },
      label2id: { bad: 0, fine: 1 },
    });
    await quickly({ ...options, time: 3 });
    expect(Object.keys((await answersOf(options.outputDir, 'a film')).scores)).toEqual(['bad', 'fine']);
  });
});

describe('sense before work', () => {
  test('30 rows give an interval that is true of 7 examples', async () => {
    const report = await quickly({
      model: await halves(),
      data: plain(TEXTS.slice(0, 30)),
      keep: 0.95,
      time: 3,
    });
    expect(report.examples.final).toBe(7);
    expect(report.kept.low).toBeLessThan(0.66);
    expect([report.verdict === 'met', report.warnings.join()]).toEqual([
      false,
      expect.stringContaining('only 7 examples'),
    ]);
  });

  test('a column of numbers is taken for labels only if the model goes with it', async () => {
    const model = await halves();
    const rows = (await labelledBy(model)).map(({ text, label }, at) => ({
      text,
      real: Number(label === 'good'),
      resolved: (at >> 2) % 2,
    }));
    const withColumn = (name) =>
      quickly({ model, data: rowsFile(rows.map((row) => ({ text: row.text, [name]: row[name] }))), time: 1 });
    const { metric, notes } = await withColumn('resolved');
    expect([metric, notes.join()]).toEqual([
      'agreement with the original',
      expect.stringContaining("'resolved' do not go with"),
    ]);
    expect((await withColumn('real')).metric).toBe('accuracy');
  });

  test('an original at chance stops the run, and leaves the folder fit for another', async () => {
    const model = await halves();
    const swapped = (await labelledBy(model)).map(({ text, label }) => ({
      text,
      label: label === 'good' ? 'bad' : 'good',
    }));
    const outputDir = scratch();
    expect(await refusalOf({ model, data: rowsFile(swapped), outputDir })).toMatch(
      /guessing gives.*numbered in another order/,
    );
    expect((await quickly({ model, data: plain(), outputDir, time: 1 })).finished).toBe(true);
  });

  test('one file as data and validation is split', async () => {
    const data = plain();
    const { examples, notes } = await quickly({ model: await halves(), data, validationData: data, time: 3 });
    expect([examples.training, notes.join()]).toEqual([
      TEXTS.length - 2 * examples.final,
      expect.stringContaining('it is split'),
    ]);
  });

  test('a regressor with three outputs is served and judged as one', async () => {
    const model = modelFor('BertForSequenceClassification', {
      num_labels: 3,
      problem_type: 'regression',
      initializer_range: 0.2,
    });
    const { metric, classes, outputDir } = await quickly({ model, data: plain(), time: 2 });
    expect([metric, classes]).toEqual(['Spearman with the original', undefined]);
    const scores = (await answersOf(outputDir, TEXTS)).flatMap((answer) => Object.values(answer.scores));
    expect(Math.min(...scores)).toBeLessThan(0);
  });

  test('a label that the model lacks is the one that is blamed', async () => {
    const model = modelFor('BertForSequenceClassification', {
      id2label: { 0: 'card', 1: 'other', 2: 'fraud' },
    });
    const withLabels = (labels) =>
      refusalOf({ model, data: rowsFile(TEXTS.map((text, at) => ({ text, label: labels[at % 4] }))) });
    const [numbered, named] = [
      await withLabels([2, 0, 1, 3]),
      await withLabels(['card', 'other', 'fraud', 'loan']),
    ];
    expect(numbered).toMatch(/the label '3' stands for no class: the model has 3, from 0 to 2/);
    expect(named).toMatch(/'loan'[^]*id2label/);
    expect(numbered + named).not.toContain('label-list');
  });
});

describe('a search that goes on', () => {
  test('keeps its split, whatever the time', async () => {
    const options = { model: await halves(), data: plain(MANY_TEXTS), keep: 0.5 };
    const { outputDir, examples } = await quickly({ ...options, time: 0.3 });
    const { split } = stateOf(outputDir);
    const isAny = () => true;
    const fresh = await compressUntil(isAny, { ...options, time: '1h' });
    expect(fresh.examples.choosing).toBeGreaterThan(examples.choosing);
    const later = await compress({
      ...options,
      outputDir,
      time: '1h',
      progress: false,
      signal: AbortSignal.timeout(2000),
    });
    expect([stateOf(outputDir).split, later.examples.training]).toEqual([split, examples.training]);
  });

  test('from search.json 1 says so if its examples may have chosen', async () => {
    const options = { model: await halves(), data: plain(MANY_TEXTS), outputDir: scratch() };
    await quickly({ ...options, time: 2 });
    editJson(path.join(options.outputDir, 'search.json'), { format_version: 1, split: undefined });
    const { warnings, examples } = await quickly({ ...options, time: 3 });
    expect([examples.final, warnings.join()]).toEqual([
      300,
      expect.stringContaining('may have helped to choose it'),
    ]);
  });

  test('after it was suspended, and its folder taken over, says why it stops', async () => {
    const args = ['compress', await halves(), '--data', plain(), '--keep', '50%', '--output-dir', scratch()];
    let suspend;
    const suspended = new Promise((resolve) => (suspend = resolve));
    const onStart = (child) => {
      const listen = (text) =>
        /int8:/.test(String(text)) &&
        child.stderr.off('data', listen) &&
        child.kill('SIGSTOP') &&
        suspend(child);
      child.stderr.on('data', listen);
    };
    const first = cli([...args, '--time', '1m'], { onStart });
    const child = await suspended;
    const second = cli([...args, '--time', '10s']);
    await Promise.race([second, sleep(15_000)]);
    child.kill('SIGCONT');
    expect(await first).toMatchObject({ status: 2, stderr: expect.stringContaining('Another run took') });
    expect(await second).toMatchObject({ status: 0 });
  });
});

test('the page says what was compressed, on what, how and when', async () => {
  const data = path.join(scratch(), "ann's rows.jsonl");
  fs.copyFileSync(plain(), data);
  const model = await halves();
  const report = await quickly({ model, data, time: 2 });
  expect(report.job.command).toContain(`compress ${model} --data '${data.replace("'", "'\\''")}' --keep 50%`);
  expect(pageOf(report)).toMatch(
    new RegExp(`${model}[^]*ann&#39;s rows[^]*${report.job.date.slice(0, 10)}[^]*Each class`),
  );
});
