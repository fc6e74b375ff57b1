// Tiny students, cascades and limits, on a model that is large enough for them and whose answers follow from single words.
import fs from 'node:fs';
import path from 'node:path';
import { compress, models, noGrad, saveCheckpoint } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cli, scratch } from '../helpers.js';
import { compressUntil } from './helpers.js';
import { answersOf, classifierWith, modelFor, plain, quickly, TEXTS } from './texts.js';

const LARGE = {
  hidden_size: 160,
  intermediate_size: 640,
  num_attention_heads: 5,
  num_hidden_layers: 2,
  vocab_size: 2400,
};
const sizeOf = (folder) => fs.statSync(path.join(folder, 'runtime.safetensors')).size;
const isTiny = ({ moves }) => moves[0]?.tinyStudent !== undefined;

const largeClassifier = (config) =>
  classifierWith({ bad: 0.5, good: 0.5 }, { ...LARGE, initializer_range: 0.03, ...config });

/** Random weights give logits so near to each other that no student of theirs is ever sure. */
async function sureClassifier(config) {
  const folder = await largeClassifier(config);
  const gaps = (await answersOf(folder, TEXTS)).map(({ scores }) =>
    Math.abs(Math.log(scores.good / scores.bad)),
  );
  const gain = 4 / gaps.sort((a, b) => a - b)[TEXTS.length / 2];
  const model = models.fromPretrained(folder);
  noGrad(() =>
    model
      .getSubmodule('classifier')
      .parameters()
      .map((values) => values.mul_(gain)),
  );
  const copy = scratch();
  saveCheckpoint(model, copy);
  return copy;
}

/** Its scores spread as ratings do: by 1 around 2.5. */
async function rater() {
  const folder = modelFor('BertForSequenceClassification', {
    ...LARGE,
    initializer_range: 0.03,
    num_labels: 1,
    problem_type: 'regression',
  });
  const scores = (await answersOf(folder, TEXTS)).map((answer) => answer.score ?? answer);
  const meanOf = (values) => values.reduce((sum, value) => sum + value) / values.length;
  const mean = meanOf(scores);
  const spread = Math.sqrt(meanOf(scores.map((score) => (score - mean) ** 2)));
  const model = models.fromPretrained(folder);
  const { weight, bias } = model.getSubmodule('classifier');
  noGrad(() => [
    weight.mul_(1 / spread),
    bias
      .sub_(mean)
      .mul_(1 / spread)
      .add_(2.5),
  ]);
  const copy = scratch();
  saveCheckpoint(model, copy);
  return copy;
}

test('a tiny student learns to give a score', async () => {
  const job = { model: await rater(), data: plain(), keep: 0.7, time: 40 };
  const { tinyStudent, kept } = await compressUntil(isTiny, job);
  expect(tinyStudent).toMatch(/bag|convolution/);
  expect(kept.share).toBeGreaterThan(0.7);
});

test('a loose budget gives a tiny student, whose three forms agree, and another goal goes on from that', async () => {
  const job = { model: await sureClassifier(), data: plain(), outputDir: scratch(), progress: false };
  const first = await compress({ ...job, keep: 0.6, keepClass: 0, time: 40 });
  const { outputDir, tinyStudent, original, result, onnx } = first;
  expect(tinyStudent).toMatch(/bag|convolution/);
  expect(original.bytes / result.bytes).toBeGreaterThan(10);
  expect(Math.abs(onnx.kept.share - first.kept.share)).toBeLessThan(0.15);
  const served = await answersOf(outputDir, TEXTS);
  expect(await answersOf(path.join(outputDir, 'checkpoint'), TEXTS)).toEqual(served);
  const exported = await answersOf(path.join(outputDir, 'onnx'), TEXTS);
  const gaps = served.map(({ scores }, at) => Math.abs(scores.good - exported[at].scores.good));
  expect(Math.max(...gaps)).toBeLessThan(0.05);
  expect(fs.readFileSync(path.join(outputDir, 'recipe.yaml'), 'utf8')).toMatch(/^# The result is a/);

  const limit = Math.round(1.2 * sizeOf(outputDir));
  const { candidates, chosen, verdict, limits } = await compress({ ...job, maxSize: limit, time: 3 });
  expect(candidates.slice(0, first.candidates.length).map(({ moves }) => moves)).toEqual(
    first.candidates.map(({ moves }) => moves),
  );
  expect(isTiny(candidates[chosen])).toBe(true);
  expect([verdict, limits]).toEqual([
    'met',
    [{ name: 'size', most: limit, found: sizeOf(outputDir), holds: true }],
  ]);
  expect(candidates[chosen].fileBytes).toBe(sizeOf(outputDir));
});

test('a tight budget gives a cascade, unless that is turned off', async () => {
  const model = await sureClassifier({ num_hidden_layers: 8, initializer_range: 0.06 });
  const job = { model, data: plain(), keep: 0.97, keepClass: 0, time: 40 };
  const report = await compressUntil(({ moves }) => moves.at(-1)?.cascade, job);
  const { cascade, outputDir } = report;
  expect(cascade.passedOn).toBeGreaterThan(0);
  expect(cascade.passedOn).toBeLessThan(1);
  const [before, after] = await Promise.all([model, outputDir].map((own) => answersOf(own, TEXTS)));
  expect(after.filter(({ label }, at) => label === before[at].label).length).toBeGreaterThan(
    0.9 * TEXTS.length,
  );

  const single = await compress({ ...job, outputDir, cascade: false, time: 3, progress: false });
  expect(single.cascade).toBeUndefined();
  expect(fs.readFileSync(path.join(outputDir, 'runtime.safetensors'), 'latin1')).not.toContain('first_tier');
});

test('the verdict names each limit that does not hold', async () => {
  const outputDir = scratch();
  const flags = [
    '--max-size',
    '5MB',
    '--max-latency',
    '0.0001ms',
    '--keep',
    '50%',
    '--time',
    '4s',
    '--output-dir',
    outputDir,
  ];
  const { status, stdout } = await cli(['compress', modelFor('BertModel'), '--data', plain(), ...flags]);
  expect([status, stdout]).toEqual([
    0,
    expect.stringMatching(/limit of 5 MB is met[^]*limit of 0.0001 ms is missed/),
  ]);
  const report = JSON.parse(fs.readFileSync(path.join(outputDir, 'report.json'), 'utf8'));
  expect(report).toMatchObject({ verdict: 'missed', meetsBudget: false });
  expect(report.job.command).toContain('--max-size 5MB --max-latency 0.0001ms');
});

test('a limit that the original is within leaves it as it is', async () => {
  const report = await quickly({
    model: modelFor('BertModel'),
    data: plain(),
    keep: undefined,
    maxSize: '1 GB',
    time: '1h',
  });
  expect(report).toMatchObject({ isOriginal: true, verdict: 'met', keep: 0 });
});

test.each([
  [{ maxSize: '5' }, '800kB or 5MB'],
  [{ maxSize: '5ms' }, '800kB or 5MB'],
  [{ maxSize: -1 }, 'above 0'],
  [{ maxLatency: 'soon' }, '0.5ms or 20ms'],
  [{ cascade: 'no' }, 'true or false'],
])('%j is refused', async (options, words) => {
  await expect(quickly({ model: 'unread', data: 'unread.csv', ...options })).rejects.toThrow(words);
});
