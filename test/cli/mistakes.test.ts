// A newcomer's slips get a sentence that names the remedy.
import { data, models, Pipeline, saveCheckpoint, Trainer } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cli, Mlp, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const classifier = () => tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] });
const train = (options) => new Trainer({ model: new Mlp(), epochs: 1, ...options }).train();

test.each([
  [() => Pipeline.create({ task: 'ner' }), /modelPath.* must be a string/],
  [() => train({ trainDataset: 'x.csv' }), /must be a Dataset.*data.readTable/],
  [() => train({ trainDataset: Promise.resolve([]) }), /is an `await` missing/],
  [() => train({ loss: 'mse' }), /loss must be a function/],
  [() => models.fromPretrained(classifier()).forward('text'), /takes \{ input_ids.*tokenizer.pad/],
  [() => models.fromPretrained(Promise.resolve('folder')), /is an `await` missing/],
  [() => data.Tokenizer.fromPretrained(classifier()).pad([Promise.resolve([])]), /is an `await` missing/],
  [() => saveCheckpoint(scratch(), new Mlp()), /must be a string|Expected an nn.Module/],
  [() => data.readTable(), /path must be a string/],
])('slip %#', async (slip, message) => {
  await expect((async () => slip())()).rejects.toThrow(message);
});

test('a Pipeline that was not awaited says so', async () => {
  const pipeline = Pipeline.create({ modelPath: classifier() });
  expect(() => pipeline.predict('good')).toThrow('await Pipeline.create');
  await pipeline;
});

test('a fault of our own prints no stack, unless asked', async () => {
  const fault = writeFile('fault.cjs', "console.log = () => { throw new TypeError('broken'); };");
  const run = (SPARSETORCH_DEBUG) =>
    cli(['doctor'], { env: { NODE_OPTIONS: `--require ${fault}`, SPARSETORCH_DEBUG } });
  expect(await run('')).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^error: broken\n.*SPARSETORCH_DEBUG.*\n$/),
  });
  expect((await run('1')).stderr).toContain('    at ');
});
