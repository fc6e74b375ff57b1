import path from 'node:path';
import {
  cat,
  compress,
  data,
  loadCheckpoint,
  nn,
  noGrad,
  randn,
  ScheduledModifierManager,
  tensor,
  zeros,
} from 'sparsetorch';
import { Model } from 'sparsetorch/runtime';
import { expect, test } from 'vitest';
import { expectClose, expectSameState, recipeOf, scratch, seeded } from '../helpers.js';
import { compressUntil, wasTrained } from './helpers.js';

const inputs = seeded(() => randn([1200, 16]));
const errorOf = (outputs, labels) => outputs.sub(labels).square().mean().item() / labels.var().item();
const explained = (outputs, labels) => 1 - errorOf(outputs, labels);

/** Each of its hidden columns is there `copies` times, so all but one of each can go at no cost. */
function redundant(copies, ...after) {
  return seeded(() => {
    const model = new nn.Sequential(
      new nn.Linear(16, 32 * copies),
      new nn.ReLU(),
      new nn.Linear(32 * copies, 16),
      ...after,
    );
    const [first] = model.children();
    noGrad(() =>
      [first.weight, first.bias].forEach((values) =>
        values.copy_(cat(new Array(copies).fill(values.slice(0, 0, 32)))),
      ),
    );
    return model.eval();
  });
}

const datasetFor = (model) =>
  new data.TensorDataset(
    inputs,
    noGrad(() => model.forward(inputs)),
  );

test('saliency pruning finds the copies, and its refit makes up for them', () => {
  const model = redundant(2);
  const before = noGrad(() => model.forward(inputs));
  ScheduledModifierManager.fromYaml(recipeOf("SaliencyPruningModifier {sizes: {'2': 36}}")).apply(model, {
    calibrationData: [inputs],
  });
  expect(model.parameters().map(({ shape }) => shape)).toEqual([[36, 16], [36], [16, 36], [16]]);
  expect(noGrad(() => errorOf(model.forward(inputs), before))).toBeLessThan(0.01);
});

test('saliency pruning refits a convolution, and spares the channel that the outputs depend on', () => {
  const model = seeded(
    () =>
      new nn.Sequential(
        new nn.Conv2d(2, 6, 3),
        new nn.ReLU(),
        new nn.Conv2d(6, 3, 3, { padding: 1, stride: 2 }),
      ),
  );
  const images = seeded(() => randn([32, 2, 9, 9]));
  const [first, , last] = model.children();
  noGrad(() => last.weight.slice(1, 0, 5).mul_(1e-3));
  const [before, filter] = noGrad(() => [model.forward(images), first.weight.slice(0, 5).clone()]);
  ScheduledModifierManager.fromYaml(recipeOf("SaliencyPruningModifier {sizes: {'2': 1}}")).apply(model, {
    calibrationData: [images],
  });
  expectClose(first.weight, filter);
  expect(noGrad(() => errorOf(model.forward(images), before))).toBeLessThan(1e-3);
});

test('the new modifiers name what is wrong', () => {
  const applying =
    (modifier, options = {}) =>
    () =>
      ScheduledModifierManager.fromYaml(recipeOf(modifier)).apply(redundant(1), options);
  expect(applying("SaliencyPruningModifier {sizes: {'0': 4}}", { calibrationData: [inputs] })).toThrow(
    'These do: 2',
  );
  expect(applying("SaliencyPruningModifier {sizes: {'2': 4}}")).toThrow('calibrationData');
  expect(applying('DynamicQuantizationModifier {table_bits: 4}')).toThrow('text encoder');
});

test("any Module is compressed by its user's own metric, and is left as it was", async () => {
  const model = redundant(16);
  const copy = model.clone();
  const report = await compressUntil(({ moves }) => moves.at(-1)?.sizes?.['2'] <= 256, {
    model,
    data: datasetFor(model),
    metric: explained,
    keep: 0.98,
  });
  expectSameState(model, copy);
  expect(report).toMatchObject({
    metric: 'explained',
    meetsBudget: true,
    layers: [{ layer: '2', before: 512 }],
  });
  expect(report.layers[0].after).toBeLessThanOrEqual(256);

  const unseen = seeded(() => randn([200, 16]), 1);
  const served = await Model.load(report.outputDir);
  const { output } = await served.run({ input: { data: unseen.data(), shape: unseen.shape } });
  const actual = tensor(output.data, { shape: output.shape });
  expect(noGrad(() => explained(actual, model.forward(unseen)))).toBeGreaterThan(0.97);
  const trained = loadCheckpoint(redundant(16), path.join(report.outputDir, 'checkpoint'));
  expect(noGrad(() => explained(trained.forward(unseen), actual))).toBeGreaterThan(0.99);
});

test('a layer that int8 would ruin stays in float, and the others do not', async () => {
  const model = redundant(1, new nn.ReLU(), new nn.Linear(16, 16));
  const [first] = model.children();
  // One huge input leaves the others no levels.
  noGrad(() => first.weight.select(1, 0).zero_());
  const loud = inputs.mul(tensor([1e4, ...new Array(15).fill(1)]));
  const dataset = new data.TensorDataset(
    loud,
    noGrad(() => model.forward(loud)),
  );
  const { candidates } = await compressUntil(({ moves }) => moves.length > 0, {
    model,
    data: dataset,
    metric: explained,
  });
  expect(candidates.slice(1, 3)).toMatchObject([
    { name: 'int8', meetsBudget: false },
    { meetsBudget: true, moves: [{ quantization: { float_layers: ['0'] } }] },
  ]);
});

test('a layer that cannot be thinned is pruned in blocks, and keeps its zeros through training', async () => {
  const model = seeded(() => new nn.Sequential(new nn.Linear(256, 256)));
  const [{ weight }] = model.children();
  noGrad(() => weight.view(256, 8, 32).slice(2, 4).mul_(0.08));
  const wide = seeded(() => randn([600, 256]));
  const dataset = new data.TensorDataset(
    wide,
    noGrad(() => model.forward(wide)),
  );
  const report = await compressUntil(wasTrained, { model, data: dataset, metric: explained, keep: 0.9 });
  expect(report.sparseLayers).toEqual(['0.weight']);
  expect(report.original.bytes / report.result.bytes).toBeGreaterThan(9);
  const again = model.clone();
  ScheduledModifierManager.fromYaml(path.join(report.outputDir, 'recipe.yaml')).apply(again);
  expect(again.parameters()[0].countNonzero().item() / 256 ** 2).toBeCloseTo(0.2, 2);
});

test('a Module that the runtime cannot run is thinned all the same, and that is said', async () => {
  class Sums extends nn.Module {
    forward(x) {
      return x.cumsum(1);
    }
  }
  const model = redundant(8, new Sums());
  const report = await compressUntil(({ moves }) => moves.length > 1, {
    model,
    data: datasetFor(model),
    metric: explained,
    keep: 0.95,
  });
  expect(report.machine.engine).toBe('libtorch');
  expect(report.notes.join()).toContain('no step for cumsum');
  expect(report.result.bytes).toBeLessThan(0.8 * report.original.bytes);
});

test('data that does not fit the model, and outputs that are no classes, are refused', async () => {
  const model = redundant(1);
  const refusalOf = (options) =>
    compress({ model, data: datasetFor(model), outputDir: scratch(), progress: false, ...options }).catch(
      ({ message }) => message,
    );
  expect(await refusalOf({})).toContain('pass your own metric');
  expect(await refusalOf({ data: new data.TensorDataset(zeros([50, 3]), zeros([50])) })).toContain(
    'does not run on the data',
  );
  expect(await refusalOf({ metric: (outputs, labels) => -errorOf(outputs, labels) })).toContain(
    'more of the metric is better',
  );
  expect(await refusalOf({ data: 'package.json' })).toContain('takes numbers for each row');
});

/** Its second half of channels repeats its first, all along the residual connection. */
class Residual extends nn.Module {
  constructor(Conv, pool) {
    super();
    this.stem = new Conv(2, 8, 3, { padding: 1 });
    this.inner = new Conv(8, 5, 3, { padding: 'same', dilation: 2 });
    this.outer = new Conv(5, 8, 1);
    this.head = new Conv(8, 3, 3, { stride: 2 });
    this.pool = pool;
    for (const values of [...this.stem.parameters(), ...this.outer.parameters()]) {
      noGrad(() => values.slice(0, 4).copy_(values.slice(0, 0, 4)));
    }
  }

  forward(input) {
    const shared = this.pool(this.stem.forward(input).relu());
    return this.head.forward(shared.add(this.outer.forward(this.inner.forward(shared).relu())).relu());
  }
}

test.each([
  ['images', nn.Conv2d, (x) => nn.functional.maxPool2d(x, 2), [12, 12]],
  ['sequences', nn.Conv1d, (x) => x, [40]],
])('saliency pruning thins the channels that a residual connection shares, in %s', (_, Conv, pool, sides) => {
  const model = seeded(() => new Residual(Conv, pool));
  const given = seeded(() => randn([64, 2, ...sides]));
  const before = noGrad(() => model.forward(given));
  const recipe = recipeOf('SaliencyPruningModifier {sizes: {head: 4}}');
  ScheduledModifierManager.fromYaml(recipe).apply(model, { calibrationData: [given] });
  const sizes = ['stem', 'inner', 'outer', 'head'].map((name) => model[name].weight.shape.slice(0, 2));
  expect(sizes.join(' ')).toBe('4,2 5,4 4,5 3,4');
  expect(noGrad(() => errorOf(model.forward(given), before))).toBeLessThan(0.02);
});
