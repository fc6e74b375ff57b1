import fs from 'node:fs';
import path from 'node:path';
import { pathToFileURL } from 'node:url';
import Ajv from 'ajv';
import { load } from 'js-yaml';
import { chromium } from 'playwright-core';
import {
  loggers,
  models,
  nn,
  optim,
  pruning,
  randint,
  randn,
  saveCheckpoint,
  ScheduledModifierManager,
  Trainer,
} from 'sparsetorch';
import { expect, onTestFinished, test } from 'vitest';
import { savedDecoder } from '../decoder-helpers.js';
import { cli, cliJson, node, recipeOf, root, scratch, seeded, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const browserPath = process.env.PATH.split(path.delimiter)
  .map((folder) => path.join(folder, 'chromium'))
  .find(fs.existsSync);

function saved(model) {
  const folder = scratch();
  saveCheckpoint(model, folder);
  return folder;
}

async function initialised(model, ...flags) {
  const file = path.join(scratch(), 'recipe.yaml');
  expect(await cli(['recipe', 'init', '--model', model, '--output', file, ...flags])).toMatchObject({
    status: 0,
  });
  return file;
}

test("recipe init prunes a network's inner layers to the sparsity asked for, and --transfer keeps them", async () => {
  const model = new models.ConvNet();
  const dense = saved(model);
  ScheduledModifierManager.fromYaml(await initialised(dense, '--sparsity', '0.8', '--quantize')).apply(
    model,
    { calibrationData: [randn([2, 1, 28, 28])] },
  );
  expect(pruning.sparsityOf([model.conv2.weight, model.fc1.weight])).toBeCloseTo(0.8, 4);
  expect([
    pruning.sparsityOf([model.conv1.weight, model.fc2.weight]),
    'weight_fake_quant' in model.fc2,
  ]).toEqual([0, true]);

  const transfer = ScheduledModifierManager.fromYaml(await initialised(saved(model), '--transfer'));
  expect(transfer.modifiers.at(-1).type).toBe('ConstantPruningModifier');
  for (const [flags, message] of [
    [['--transfer'], /this model is dense/],
    [['--sparsity', '90'], /below 1/],
    [['--output', dense], /exists/],
  ])
    expect(await cli(['recipe', 'init', '--model', dense, ...flags])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
});

test('recipe check shows the timeline, and the layers that each modifier touches', async () => {
  const encoder = tinyEncoder('bert', { num_hidden_layers: 4 });
  const args = ['recipe', 'check', await initialised(encoder), '--model', encoder];
  const { stdout } = await cli(args);
  expect(stdout).toMatch(/GlobalMagnitudePruningModifier +1 to 6 +\.{2}#{13}\.{9} /);
  expect(stdout).toMatch(/touches 24:\n {2}bert.encoder.layer.\*.attention.self.query.weight \(4\)/);

  const decoder = savedDecoder();
  const { layers } = await cliJson([
    'recipe',
    'check',
    await initialised(decoder, '--quantize'),
    '--model',
    decoder,
  ]);
  for (const names of layers)
    expect([names.includes('model.layers.0.mlp.up_proj'), names.includes('lm_head')]).toEqual([true, false]);
});

test('the schema and the reference are current, and the schema tells good recipes from bad', async () => {
  expect(await node(['scripts/generate-reference.js', '--check'])).toMatchObject({ status: 0 });
  const validate = new Ajv({ strict: false }).compile(
    JSON.parse(fs.readFileSync(path.join(root, 'recipes/schema.json'), 'utf8')),
  );
  const isValid = (text) => validate(load(text.replace(/!\w+Modifier/g, '')));
  for (const name of fs
    .readdirSync(path.join(root, 'recipes'), { recursive: true })
    .filter((file) => file.endsWith('.yaml')))
    expect(isValid(fs.readFileSync(path.join(root, 'recipes', name), 'utf8')), name).toBe(true);
  const mapped = (keys) => isValid(`a_stage: {a_modifiers: {GMPruningModifier: {${keys}}}}`);
  expect(
    ['final_sparsity: 0.5', 'final_sparsity: 2', 'final_sparsity: 0.5, inter_fun: cubic', 'params: fc'].map(
      mapped,
    ),
  ).toEqual([true, false, false, false]);
});

async function inBrowser(file) {
  const browser = await chromium.launch({ executablePath: browserPath });
  onTestFinished(() => browser.close());
  const [page, requests] = [await browser.newPage({ viewport: { width: 420, height: 800 } }), []];
  page.on('request', (request) => requests.push(request.url()));
  await page.goto(pathToFileURL(file).href);
  expect(requests).toHaveLength(1);
  return page;
}

test.skipIf(!browserPath)(
  "inspect --html shows a run's layers and curves, on a narrow screen too",
  async () => {
    const [outputDir, file] = [scratch(), path.join(scratch(), 'page.html')];
    const model = seeded(() => new models.ConvNet());
    await new Trainer({
      model,
      optimizer: new optim.SGD(model.parameters()),
      recipe: recipeOf(
        'SetLearningRateModifier {learning_rate: 0.01}',
        'GMPruningModifier {params: fc1, final_sparsity: 0.5, end_epoch: 2}',
        'QuantizationModifier {submodules: [fc1]}',
      ),
      trainDataset: {
        length: 8,
        batch: async () => ({ inputs: randn([2, 1, 28, 28]), labels: randint(0, 10, [2]) }),
      },
      batchSize: 2,
      logEvery: 1,
      outputDir,
      loggers: [new loggers.JsonLinesLogger(path.join(outputDir, 'log.jsonl'))],
    }).train();
    fs.appendFileSync(path.join(outputDir, 'log.jsonl'), '{"step": 9, "ep');
    await cli(['inspect', outputDir, '--html', file]);

    const page = await inBrowser(file);
    expect(await page.locator('tbody tr').nth(2).locator('td').allTextContents()).toEqual([
      'fc1.weight',
      '128×1568',
      '50.0%',
      '8',
      '200,704',
      '401K',
      '201K',
    ]);
    expect(await page.locator('figcaption').allTextContents()).toEqual([
      'Loss',
      'Learning rate',
      'Sparsity of the pruned layers',
    ]);
    for (const curve of await page.locator('path[fill=none]').all())
      expect((await curve.boundingBox()).width).toBeGreaterThan(200);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(420);
  },
);

test.skipIf(!browserPath)('names stay text in the page, and weights alone are enough for it', async () => {
  const name = '<img src=x>&amp;';
  const [folder, file] = [
    saved(new nn.ModuleDict({ [name]: new nn.Linear(2, 2) })),
    writeFile('old.html', ''),
  ];
  await cli(['inspect', folder, '--html', file]);
  expect(await (await inBrowser(file)).locator('td').first().textContent()).toBe(`${name}.weight`);
});
