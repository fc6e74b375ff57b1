import path from 'node:path';
import {
  cat,
  loadCheckpoint,
  models,
  ModuleExporter,
  nn,
  noGrad,
  randn,
  saveCheckpoint,
  ScheduledModifierManager,
} from 'sparsetorch';
import { expect, test } from 'vitest';
import { captureWarnings, expectClose, managed, recipeOf, scratch, seeded } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const halve = (keys = '') => `StructuredPruningModifier {final_sparsity: 0.5, end_epoch: 1, ${keys}}`;
const THIN = 'LayerThinningModifier {}';
const apply = (model, modifier, options = {}) =>
  ScheduledModifierManager.fromYaml(recipeOf(modifier)).apply(model, options);
const outputOf = (model, input) => noGrad(() => model.eval().forward(input));
const shapesOf = (model) =>
  Object.fromEntries(
    model
      .namedParameters()
      .filter(([, { ndim }]) => ndim > 1)
      .map(([name, { shape }]) => [name.slice(0, -7), shape.slice(0, 2)]),
  );

/** With biases and statistics that matter. */
function lively(make, input) {
  const model = seeded(make);
  for (const module of model.modules())
    if ('momentum' in module) Object.assign(module, { momentum: 1 }).bias.detach().uniform_(0.1, 0.5);
  noGrad(() => model.forward(input));
  return model;
}

class Branches extends nn.Module {
  stem = new nn.Conv2d(3, 8, 3, { padding: 1 });
  left = new nn.Conv2d(8, 4, 1);
  right = new nn.Conv2d(8, 6, 1);
  norm = new nn.BatchNorm2d(10);
  depthwise = new nn.Conv2d(10, 10, 3, { groups: 10, padding: 1 });
  back = new nn.Conv2d(10, 8, 1);
  gate = new nn.Linear(8, 8);
  head = new nn.Linear(8 * 4, 5);

  forward(images) {
    const x = this.stem.forward(images).relu();
    const joined = this.depthwise.forward(
      this.norm.forward(cat([this.left.forward(x), this.right.forward(x)], 1)),
    );
    const sum = this.back.forward(joined).add(x);
    const gated = sum.mul(
      this.gate
        .forward(sum.mean([2, 3]))
        .sigmoid()
        .unsqueeze(2)
        .unsqueeze(3),
    );
    return this.head.forward(this.flat(nn.functional.maxPool2d(gated, 3)));
  }

  flat(x) {
    return x.flatten(1);
  }
}
const images = seeded(() => randn([4, 3, 6, 6]));
const calibrationData = [images];

test.each(['filter', 'channel'])(
  'thinning by %s follows adds, concatenation, batch norm, depthwise, gates and flattening',
  (type) => {
    const [model, warnings] = [lively(() => new Branches(), images), captureWarnings()];
    apply(model, halve(`mask_type: ${type}`), { calibrationData });
    const masked = outputOf(model, images);
    apply(model, `LayerThinningModifier {structure_type: ${type}}`, { calibrationData });
    expect(shapesOf(model)).toEqual({
      stem: [4, 3],
      left: [2, 4],
      right: [3, 4],
      depthwise: [5, 1],
      back: [4, 5],
      gate: [4, 4],
      head: [5, 16],
    });
    expect([
      model.depthwise.geometry.groups,
      model.norm.numFeatures,
      model.head.inFeatures,
      warnings,
    ]).toEqual([5, 5, 16, []]);
    expectClose(outputOf(model, images), masked);
    const folder = scratch();
    saveCheckpoint(model, folder);
    expectClose(outputOf(loadCheckpoint(new Branches(), folder), images), masked);
  },
);

test.each([
  ['ResNet-18', () => new models.ResNet({ depth: 18, numClasses: 10 })],
  ['MobileNetV2', () => new models.MobileNetV2({ numClasses: 10 })],
])("a %s thinned by half gives the masked model's outputs, reloads and exports", async (_, make) => {
  const [input, folder] = [seeded(() => randn([4, 3, 48, 48])), scratch()];
  const model = lively(make, input);
  const size = () => model.parameters().reduce((total, parameter) => total + parameter.numel(), 0);
  apply(model, halve());
  const [masked, full] = [outputOf(model, input), size()];
  apply(model, THIN);
  expect(size() / full).toBeLessThan(0.27);
  saveCheckpoint(model, path.join(folder, 'thin'));
  const reloaded = models.fromPretrained(path.join(folder, 'thin'));
  expectClose(outputOf(reloaded, input), masked, 1e-4);
  expect((await new ModuleExporter(reloaded, folder).exportOnnx(input)).maxError).toBeLessThan(1e-3);
});

test('the filters of least norm go, summed over a group', () => {
  const model = new nn.Sequential(new nn.Linear(1, 4), new nn.Linear(4, 4), new nn.Linear(4, 1));
  const [first, second] = model.children();
  noGrad(() =>
    [
      [5, 1, 2, 3],
      [0, 5, 0.1, 0.1],
    ].forEach((norms, index) =>
      norms.forEach((norm, row) => [first, second][index].weight.select(0, row).fill_(norm)),
    ),
  );
  apply(model, halve("params: ['0.weight', '1.weight'], param_groups: [['0.weight', '1.weight']]"));
  expect([first.weight.flatten().tolist(), second.bias.ne(0).tolist()]).toEqual([
    [5, 1, 0, 0],
    [true, true, false, false],
  ]);
});

test("SparseML's dependency map is followed, and a bias that is left behind is reported", () => {
  const [model, warnings] = [lively(() => new models.ConvNet(), randn([4, 1, 28, 28])), captureWarnings()];
  apply(model, 'GMPruningModifier {params: conv2, mask_type: filter, final_sparsity: 0.25, end_epoch: 1}');
  apply(
    model,
    'LayerThinningModifier {param_group_dependency_map: {conv2.weight: [bn2.weight, bn2.bias, fc1.weight]}}',
    { calibrationData: [randn([2, 1, 28, 28])] },
  );
  expect(shapesOf(model)).toMatchObject({ conv2: [24, 16], fc1: [128, 24 * 49] });
  expect(warnings).toEqual([expect.stringMatching(/thinning moved the outputs by/)]);
});

test('a forward with a size spelt out leaves the model as it was', () => {
  const model = Object.assign(new Branches(), { flat: (x) => x.reshape(4, 32) });
  apply(model, halve(), { calibrationData });
  const [masked, shapes] = [outputOf(model, images), shapesOf(model)];
  expect(() => apply(model, THIN, { calibrationData })).toThrow(/left as it was.*use flatten/);
  expect(shapesOf(model)).toEqual(shapes);
  expectClose(outputOf(model, images), masked);
});

test("an encoder's feed-forward layers thin, and an operator that cannot be followed is named", () => {
  const warnings = captureWarnings();
  const model = models.fromPretrained(tinyEncoder());
  apply(model, halve("params: ['re:.*(intermediate.dense|query).weight']"));
  apply(model, THIN);
  expect(shapesOf(model)).toMatchObject({
    'bert.encoder.layer.0.output.dense': [32, 16],
    'bert.encoder.layer.0.attention.self.query': [32, 32],
  });
  expect(warnings).toEqual([
    expect.stringMatching(/query.weight cannot be thinned: its channels go through reshape in the module/),
  ]);
});

test('thinning during training keeps the optimizer and the masks in step, towards the same target', () => {
  const { model, manager, step } = managed(
    recipeOf(
      halve('update_frequency: 0.2'),
      'LayerThinningModifier {update_epochs: [0.2, 1]}',
      'ConstantPruningModifier {params: __ALL_PRUNABLE__}',
    ),
  );
  step(2);
  expect(model.fc1.weight.size(0)).toBe(20 - Math.round(10 * (1 - 0.8 ** 3)));
  step(12);
  manager.finalize(model);
  expect(shapesOf(model)).toEqual({ fc1: [10, 8], fc2: [4, 10] });
});

test('layer pruning removes layers for good, or skips them for a while', () => {
  const folder = scratch();
  const model = models.fromPretrained(tinyEncoder('bert', { num_hidden_layers: 2 }));
  apply(model, 'LayerPruningModifier {layers: [bert.encoder.layer.0]}');
  saveCheckpoint(model, folder);
  expect(models.fromPretrained(folder).getSubmodule('bert.encoder.layer.0')).toBeInstanceOf(nn.Identity);

  const [net, x] = [new nn.Sequential(new nn.Linear(8, 8), new nn.Linear(8, 8)), randn([2, 8])];
  const { step } = managed(recipeOf('LayerPruningModifier {layers: [1], end_epoch: 1}'), { model: net });
  const isSkipped = () => net.forward(x).equal(net.children()[0].forward(x));
  expect([isSkipped(), step(10), isSkipped()]).toEqual([true, undefined, false]);
});
