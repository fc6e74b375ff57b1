import fs from 'node:fs';
import path from 'node:path';
import { gunzipSync } from 'node:zlib';
import { data } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cli, cliJson, recipeOf, sample, scratch, writeFile } from '../helpers.js';

const train = (...flags) => ['image-classification', '--dataset_path', sample, ...flags];

test('image-classification stops on SIGINT, and resumes to the same weights', async () => {
  const [unbroken, broken] = [scratch(), scratch()];
  const flags = ['--recipe', 'recipes/fashion-mnist-pruned90.yaml', '--recipe_args', 'num_epochs=1'];
  await cliJson(train(...flags, '--output-dir', unbroken));
  const onStart = (child) => child.stderr.once('data', () => setTimeout(() => child.kill('SIGINT'), 100));
  const stopped = await cli(train(...flags, '--output-dir', broken), { onStart });
  expect([stopped.status, stopped.stdout]).toEqual([130, expect.stringContaining('--resume')]);
  expect(await cliJson(train('--output-dir', broken, '--resume'))).toMatchObject({
    finished: true,
    step: 79,
  });
  const weights = (folder) => fs.readFileSync(path.join(folder, 'model.safetensors'));
  expect(weights(broken).equals(weights(unbroken))).toBe(true);

  const { layers, sparsity } = await cliJson(['inspect', broken]);
  expect(layers.map(({ name }) => name)).toEqual([
    'conv1.weight',
    'conv2.weight',
    'fc1.weight',
    'fc2.weight',
  ]);
  expect(sparsity).toBeCloseTo(0.9, 2);
  const checked = await cli([
    'recipe',
    'check',
    writeFile('r.yaml', recipeOf('ConstantPruningModifier { params: conv3 }')),
    '--model',
    broken,
  ]);
  expect([checked.status, checked.stderr]).toEqual([
    2,
    expect.stringMatching(/r.yaml:2: .*'conv3' matches no parameter/),
  ]);
});

test('--opt grda prunes with no pruning modifier', async () => {
  const { sparsity, accuracy } = await cliJson(
    train('--opt', 'grda', '--opt-args', 'c=0.02', '--epochs', '2', '--output-dir', scratch()),
  );
  expect(sparsity).toBeGreaterThan(0.5);
  expect(accuracy).toBeGreaterThan(0.75);
});

test('recipe check needs no libtorch', async () => {
  const file = writeFile('r.yaml', `n: 2\n${recipeOf('EpochRangeModifier { end_epoch: eval(n + 1) }')}`);
  expect(
    await cliJson(['recipe', 'check', file, '--recipe-args', 'n=4'], { env: { LIBTORCH: scratch() } }),
  ).toEqual({ modifiers: [{ type: 'EpochRangeModifier', end_epoch: 5 }] });
});

test.each([
  [['inspect', 'nowhere'], 'There is no'],
  [['recipe', 'check', 'package.json'], 'no recipe'],
  [['image-classification', '--dataset-path', 'recipes'], 'has no'],
  [train('--opt', 'grad'), "Did you mean 'grda'?"],
  [train('--batch-size', 'many'), 'must be a number'],
  [train('--batchsize', '1'), 'Did you mean --batch-size?'],
  [train('--output-dir', 'recipes'), 'not empty'],
  [['demo', '--output-dir', 'recipes'], 'not empty'],
])('%j is a short message and exit code 2', async (args, message) => {
  const { status, stdout, stderr } = await cli(args);
  expect([status, stdout]).toEqual([2, '']);
  expect(stderr).toContain(message);
  expect(stderr).not.toMatch(/\n\s+at /);
});

test('IDX files read unpacked too, and a cut one is named', () => {
  const packed = path.join(sample, 't10k-labels-idx1-ubyte.gz');
  const bytes = gunzipSync(fs.readFileSync(packed));
  // Fashion-MNIST's first test labels.
  expect(data.readIdx(writeFile('labels.gz', bytes)).slice(0, 0, 5).tolist()).toEqual([9, 2, 1, 1, 6]);
  expect(() => data.readIdx(writeFile('cut', bytes.subarray(0, 99)))).toThrow(
    /cut is not a whole IDX file: it declares shape \[1000\]/,
  );
  expect(() => data.readIdx(writeFile('cut.gz', fs.readFileSync(packed).subarray(0, 99)))).toThrow(
    'not a whole IDX file',
  );
});
