// Tiny students, cascades and limits, on a model that is large enough for them and whose answers follow from single words.
import fs from 'node:fs';
import path from 'node:path';
import { compress, models, noGrad, Pipeline as MainPipeline, saveCheckpoint } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { beforeAll, describe, expect, test } from 'vitest';
import { cli, scratch } from '../helpers.js';
import { answersOf, classifierWith, modelFor, plain, quickly, TEXTS } from './texts.js';

const LARGE = { hidden_size: 160, intermediate_size: 640, num_attention_heads: 5, num_hidden_layers: 2, vocab_size: 2400 };
const sizeOf = (folder) => fs.statSync(path.join(folder, 'runtime.safetensors')).size;
const isTiny = ({ moves }) => moves[0]?.tinyStudent !== undefined;

describe('a classifier', () => {
  let job;
  let first;
  beforeAll(async () => {
    const model = await classifierWith({ bad: 0.5, good: 0.5 }, { ...LARGE, initializer_range: 0.03 });
    job = { model, data: plain(), outputDir: scratch(), progress: false };
    first = await compress({ ...job, keep: 0.6, keepClass: 0, time: 40 });
  }, 120_000);

  test('with a loose budget becomes a tiny student, whose three forms agree', async () => {
    const { outputDir, tinyStudent, original, result, onnx } = first;
    expect(tinyStudent).toMatch(/bag|convolution/);
    expect(original.bytes / result.bytes).toBeGreaterThan(10);
    expect(onnx.kept.share).toBeCloseTo(first.kept.share, 1);
    const served = await answersOf(outputDir, TEXTS);
    expect(await answersOf(path.join(outputDir, 'checkpoint'), TEXTS)).toEqual(served);
    const exported = await answersOf(path.join(outputDir, 'onnx'), TEXTS);
    const gaps = served.map(({ scores }, at) => Math.abs(scores.good - exported[at].scores.good));
    expect(Math.max(...gaps)).toBeLessThan(0.05);
    expect(fs.readFileSync(path.join(outputDir, 'recipe.yaml'), 'utf8')).toMatch(/^# The result is a/);
  });

  test('with another goal goes on from that work, and keeps to the limit', async () => {
    const limit = Math.round(1.2 * sizeOf(job.outputDir));
    const report = await compress({ ...job, maxSize: limit, time: 5 });
    expect(report.candidates.slice(0, first.candidates.length).map(({ name }) => name)).toEqual(first.candidates.map(({ name }) => name));
    expect(isTiny(report.candidates[report.chosen])).toBe(true);
    expect(report).toMatchObject({
      verdict: 'met',
      limits: [{ name: 'size', most: limit, found: sizeOf(job.outputDir), holds: true }],
    });
    expect(report.candidates[report.chosen].fileBytes).toBe(sizeOf(job.outputDir));
  });
});

test('the verdict names each limit that does not hold', async () => {
  const outputDir = scratch();
  const flags = ['--max-size', '5MB', '--max-latency', '0.0001ms', '--keep', '50%', '--time', '4s', '--output-dir', outputDir];
  const { status, stdout } = await cli(['compress', modelFor('BertModel'), '--data', plain(), ...flags]);
  expect([status, stdout]).toEqual([0, expect.stringMatching(/limit of 5 MB is met[^]*limit of 0.0001 ms is missed/)]);
  const report = JSON.parse(fs.readFileSync(path.join(outputDir, 'report.json'), 'utf8'));
  expect(report).toMatchObject({ verdict: 'missed', meetsBudget: false });
  expect(report.job.command).toContain('--max-size 5MB --max-latency 0.0001ms');
});

test('a limit that the original is within leaves it as it is', async () => {
  const report = await quickly({ model: modelFor('BertModel'), data: plain(), keep: undefined, maxSize: '1 GB', time: '1h' });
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
