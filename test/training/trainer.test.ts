import fs from 'node:fs';
import path from 'node:path';
import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, expectSameState, Mlp, recipeOf, scratch, seeded, writeFile } from '../helpers.js';

const { Trainer, nn, optim, loadCheckpoint, saveCheckpoint } = st;

const x = seeded(() => st.randn([58, 8]));
const dataset = new st.data.TensorDataset(x, x.slice(1, 0, 4).argmax(1));
const RECIPE = recipeOf(
  'EpochRangeModifier { end_epoch: 4 }',
  'LearningRateFunctionModifier { lr_func: cosine, init_lr: 0.05, final_lr: 0, end_epoch: 4 }',
  'SetLearningRateModifier { learning_rate: 0.01, start_epoch: 1, end_epoch: 2 }',
  'TrainableParamsModifier { params: fc2.bias, trainable: false, start_epoch: 0.5, end_epoch: 2 }',
  'GMPruningModifier { params: fc1, final_sparsity: 0.5, start_epoch: 1, end_epoch: 3, update_frequency: 0.5 }',
);

function trainerFor({ opt = 'AdamW', optArgs = {}, model = seeded(() => new Mlp()), ...options } = {}) {
  return new Trainer({
    model,
    optimizer: new optim[opt](model.parameters(), optArgs),
    recipe: RECIPE,
    trainDataset: dataset,
    evalDataset: dataset,
    batchSize: 6,
    ...options,
  });
}

function stopAt(stop) {
  const controller = new AbortController();
  return {
    signal: controller.signal,
    callbacks: { onStepEnd: ({ step }) => void (step === stop && controller.abort()) },
  };
}

test('it learns, prunes, reports and saves', async () => {
  const [outputDir, events] = [scratch(), []];
  const callbacks = { onEvaluate: (_, { epoch }) => events.push(epoch) };
  const trainer = trainerFor({ outputDir, callbacks, evaluateEvery: 'epoch', metadata: { note: 'x' } });
  const result = await trainer.train();
  expect(result).toMatchObject({ finished: true, step: 40, epoch: 4 });
  expect(result.metrics.accuracy).toBeGreaterThan(0.8);
  expect([st.pruning.sparsityOf(trainer.model.fc1.weight), events]).toEqual([0.5, [1, 2, 3, 4]]);
  expect(fs.readdirSync(outputDir)).toEqual([
    'checkpoint-30',
    'checkpoint-40',
    'config.json',
    'model.safetensors',
    'recipe.yaml',
    'sparsetorch.json',
  ]);
  expect(JSON.parse(fs.readFileSync(path.join(outputDir, 'sparsetorch.json')))).toMatchObject({
    format_version: 1,
    metadata: { note: 'x' },
  });
  expectSameState(loadCheckpoint(new Mlp(), outputDir), trainer.model);
});

test.each([
  [{ opt: 'AdamW' }, 7],
  [{ opt: 'AdamW' }, 20],
  [{ opt: 'SGD', optArgs: { momentum: 0.9 }, gradientAccumulationSteps: 3 }, 6],
  [{ opt: 'GRDA', optArgs: { c: 0.1 } }, 13],
])('%j stopped at step %i and resumed ends as an unbroken run does', async (options, stop) => {
  const unbroken = trainerFor(options);
  await unbroken.train();
  const outputDir = scratch();
  expect(await trainerFor({ ...options, outputDir, ...stopAt(stop) }).train()).toMatchObject({
    finished: false,
    step: stop,
  });
  const resumed = trainerFor({ ...options, outputDir, recipe: undefined, model: new Mlp(), seed: 7 });
  expect(await resumed.train({ resume: true })).toMatchObject({ finished: true, epoch: 4 });
  expectSameState(resumed.model, unbroken.model);
});

test('gradient accumulation of 3 keeps the schedule and the gradients', async () => {
  const run = async (options) => {
    const [records, model] = [[], seeded(() => new Mlp())];
    model.drop.p = 0;
    await trainerFor({
      opt: 'SGD',
      model,
      logEvery: 'no',
      evalDataset: undefined,
      loggers: [{ log: (record) => records.push(record) }],
      ...options,
    }).train();
    return { records, model };
  };
  const [large, accumulated] = [
    await run({ batchSize: 15 }),
    await run({ batchSize: 5, gradientAccumulationSteps: 3 }),
  ];
  expect(accumulated.records).toEqual(large.records);
  expectClose(accumulated.model.fc1.weight, large.model.fc1.weight);

  const byEpoch = ({ records }) =>
    records.filter(({ epoch }) => epoch % 0.5 === 0).map(({ epoch, values }) => [epoch, values]);
  expect(byEpoch(await run({ batchSize: 5 }))).toEqual(byEpoch(accumulated));
});

test("a recipe on a checkpoint is appended to the checkpoint's own", async () => {
  const [first, second] = [scratch(), scratch()];
  await trainerFor({ outputDir: first }).train();
  const recipe = recipeOf('ConstantPruningModifier { params: fc1, end_epoch: 1 }');
  await trainerFor({ model: loadCheckpoint(new Mlp(), first), recipe, outputDir: second }).train();
  const whole = st.ScheduledModifierManager.fromYaml(second);
  expect([whole.stageNames, whole.modifiers.length]).toEqual([['stage_0', 'stage_1'], 6]);
  expect(whole.modifiers.at(-1)).toMatchObject({ startEpoch: 4, endEpoch: 5 });
});

test('arrays of examples go through the collator, and metrics see every batch', async () => {
  const collator = (rows) => ({
    inputs: st.tensor(rows.map((row) => new Array(8).fill(row))),
    labels: st.tensor(rows, { dtype: 'int64' }),
  });
  const computeMetrics = ({ predictions, labels }) => ({
    rows: predictions.size(0),
    total: labels.sum().item(),
  });
  expect(
    await trainerFor({ collator, computeMetrics, batchSize: 2 }).evaluate([0, 1, 2, 3, 3]),
  ).toMatchObject({ rows: 5, total: 9 });
});

describe('refusals', () => {
  test('a used output folder, another recipe and another batch size', async () => {
    const outputDir = scratch();
    await trainerFor({ outputDir, ...stopAt(3) }).train();
    await expect(trainerFor({ outputDir }).train()).rejects.toThrow('is not empty');
    await expect(
      trainerFor({ outputDir, recipe: RECIPE.replace('0.05', '0.5') }).train({ resume: true }),
    ).rejects.toThrow('another recipe');
    await expect(trainerFor({ outputDir, batchSize: 5 }).train({ resume: true })).rejects.toThrow(
      'batches of 6',
    );
    expect(fs.readdirSync(outputDir)).toEqual(['checkpoint-3']);
  });

  test('a loss that is not finite stops the run before it is saved', async () => {
    const outputDir = scratch();
    let calls = 0;
    const loss = (logits) => logits.mean().mul(++calls === 12 ? NaN : 1);
    await expect(trainerFor({ outputDir, loss }).train()).rejects.toThrow('NaN at step 12');
    expect(fs.readdirSync(outputDir)).toEqual(['checkpoint-10']);
  });
});

describe('checkpoints', () => {
  test('tied weights and every dtype survive', () => {
    const make = () => {
      const model = new nn.Sequential(
        new nn.Embedding(3, 2),
        new nn.Linear(2, 3),
        new nn.LayerNorm(3).to('bfloat16'),
      );
      model.at(1).weight = model.at(0).weight;
      for (const dtype of ['bool', 'int8', 'float16', 'float64'])
        model[dtype] = new nn.Buffer(st.randint(0, 2, [3]).to(dtype));
      return model;
    };
    const [model, folder] = [make(), path.join(scratch(), 'saved')];
    saveCheckpoint(model, folder);
    expectSameState(loadCheckpoint(make(), folder), model);
    expect(() => saveCheckpoint(model, folder)).toThrow('not empty');
  });

  test('a save that fails leaves nothing behind', () => {
    const parent = scratch();
    expect(() => saveCheckpoint(new Mlp().to('meta'), path.join(parent, 'saved'))).toThrow();
    expect(fs.readdirSync(parent)).toEqual([]);
  });

  test.each([
    ['model.safetensors', (bytes) => bytes.subarray(0, -1), 'ends before the data'],
    ['model.safetensors', (bytes) => Buffer.concat([Buffer.alloc(8, 255), bytes]), 'declares a header'],
    ['model.safetensors', () => 'version https://git-lfs.github.com/spec/v1', 'Git LFS'],
    ['sparsetorch.json', () => '{"format_version": 99}', 'Upgrade'],
  ])('damaged %s, case %#, is named', (name, damage, message) => {
    const folder = scratch();
    saveCheckpoint(new Mlp(), folder);
    writeFile(name, damage(fs.readFileSync(path.join(folder, name))), folder);
    expect(() => loadCheckpoint(new Mlp(), folder)).toThrow(message);
  });
});
