import fs from 'node:fs';
import path from 'node:path';
import {
  loggers,
  modifiers,
  nn,
  noGrad,
  optim,
  pruning,
  ScheduledModifierManager,
  ScheduledOptimizer,
  tensor,
} from 'sparsetorch';
import { describe, expect, test, vi } from 'vitest';
import { captureWarnings, expectSameState, managed, Mlp, recipeOf, scratch, seeded } from '../helpers.js';

const { sparsityOf } = pruning;
const near = (values) => values.map((value) => expect.closeTo(value, 9));

/** What `read` gives before each of `count` steps. */
function trace(recipe, count, read, options = {}) {
  const run = managed(recipe, { stepsPerEpoch: 2, ...options });
  return Array.from({ length: count }, () => {
    const value = read(run);
    run.step();
    return value;
  });
}
const rates = (recipe, count, options = {}) =>
  trace(recipe, count, ({ optimizer }) => optimizer.paramGroups[0].lr * 100, options);
const sparsities = (recipe, count, options = {}) =>
  trace(recipe, count, ({ model }) => sparsityOf(model.fc1.weight), options);

describe('learning rates', () => {
  const byFunction = (settings) => `LearningRateFunctionModifier { init_lr: 0.08, final_lr: 0, ${settings} }`;
  const byClass = (name, kwargs) =>
    `LearningRateModifier { start_epoch: 1, init_lr: 0.08, lr_class: ${name}, lr_kwargs: { ${kwargs} } }`;

  test.each([
    ['SetLearningRateModifier { start_epoch: 0.7, learning_rate: 0.05 }', [1, 1, 5, 5]],
    [byFunction('lr_func: linear, start_epoch: 1, end_epoch: 3'), [1, 1, 8, 6, 4, 2, 0, 0]],
    [byFunction('lr_func: cosine, end_epoch: 1.5'), [8, 6, 2, 0]],
    [byFunction('lr_func: cyclic_linear, cycle_epochs: 1.5, end_epoch: 4'), [8, 4, 0, 8, 4, 0, 8, 0, 0]],
    [byClass('StepLR', 'step_size: 1.5, gamma: 0.5'), [1, 1, 8, 8, 8, 4, 4, 4, 2]],
    [byClass('MultiStepLR', 'milestones: [2, 2.5], gamma: 0.5'), [1, 1, 8, 8, 4, 2, 2]],
    [byClass('ExponentialLR', 'gamma: 0.5'), [1, 1, 8, 8, 4, 4, 2]],
    [byClass('CosineAnnealingWarmRestarts', 'lr_min: 0.04, cycle_epochs: 1.5'), [1, 1, 8, 7, 5, 8]],
    [
      byClass('ExponentialDecay', 'initial_learning_rate: 0.04, decay_steps: 2, decay_rate: 0.25'),
      [1, 1, 4, 2, 1, 0.5],
    ],
  ])('%s', (modifier, expected) =>
    expect(rates(recipeOf(modifier), expected.length)).toEqual(near(expected)),
  );

  test('the one that started last wins, in any order and after a jump', () => {
    const lines = [
      'SetLearningRateModifier { start_epoch: 1, learning_rate: 0.03 }',
      byFunction('lr_func: linear, end_epoch: 4'),
    ];
    for (const recipe of [recipeOf(...lines), recipeOf(...lines.toReversed())]) {
      expect(rates(recipe, 10)).toEqual(near([8, 7, 3, 3, 3, 3, 3, 3, 3, 3]));
      expect(rates(recipe, 2, { epoch: 3 })).toEqual(near([3, 3]));
    }
  });

  test('param_groups chooses groups, and a missing one is refused', () => {
    const model = new Mlp();
    const modify = (groups) => {
      const optimizer = new optim.SGD([
        { params: model.fc1.parameters() },
        { params: model.fc2.parameters() },
      ]);
      const manager = ScheduledModifierManager.fromYaml(
        recipeOf(`SetWeightDecayModifier { weight_decay: 0.5, param_groups: ${groups} }`),
      );
      return new ScheduledOptimizer(optimizer, model, manager, { stepsPerEpoch: 1 }).paramGroups.map(
        (group) => group.weightDecay,
      );
    };
    expect(modify('[1]')).toEqual([0, 0.5]);
    expect(() => modify('[2]')).toThrow('no parameter group 2');
  });
});

describe('pruning', () => {
  const gradual = (settings, type = 'GMPruningModifier') =>
    recipeOf(`${type} { params: __ALL_PRUNABLE__, final_sparsity: 0.8, ${settings} }`);

  test.each([
    [
      'inter_func: linear, init_sparsity: 0.2, start_epoch: 1, end_epoch: 4, update_frequency: 1',
      [0, 0, 0.2, 0.2, 0.4, 0.4, 0.6, 0.6, 0.8, 0.8],
    ],
    ['end_epoch: 1', [0, 0.7, 0.8]],
    ['inter_func: inverse_cubic, end_epoch: 1', [0, 26 / 160, 0.8]],
    ['inter_func: linear, end_epoch: 2, update_frequency: 1.5', [0, 0, 0, 0.6, 0.8]],
    ['start_epoch: 1, end_epoch: 1', [0, 0, 0.8]],
  ])('%s', (settings, expected) =>
    expect(sparsities(gradual(settings), expected.length)).toEqual(near(expected)),
  );

  test('phased pruning trains dense every other period', () => {
    const recipe = gradual('init_sparsity: 0.8, end_epoch: 3, update_frequency: 1, phased: true');
    expect(trace(recipe, 7, ({ model }) => sparsityOf(model.weight), { model: new nn.Linear(8, 5) })).toEqual(
      [0.8, 0.8, 0.8, 0, 0.8, 0.8, 0.8],
    );
  });

  test('updates do not drift over many steps', () => {
    const steps = [];
    const run = managed(gradual('start_epoch: 0.1, end_epoch: 9.1, update_frequency: 0.1'), {
      stepsPerEpoch: 30,
      loggers: [{ log: ({ step }) => steps.push(step) }],
    });
    run.step(300);
    expect(steps).toEqual(Array.from({ length: 91 }, (_, i) => 3 + 3 * i));
  });

  test('a map gives each parameter its sparsity, and a module means its weight', () => {
    const model = new Mlp();
    ScheduledModifierManager.fromYaml(
      recipeOf(
        'MagnitudePruningModifier { params: [], final_sparsity: { 0.5: [fc1], 0.9: ["re:.*2.w"] }, end_epoch: 1 }',
      ),
    ).apply(model);
    expect(model.parameters().map((parameter) => sparsityOf(parameter))).toEqual([0.5, 0, 0.9, 0]);
  });

  test('global pruning takes more from the smaller weights', () => {
    const model = seeded(() => new Mlp());
    ScheduledModifierManager.fromYaml(gradual('end_epoch: 1', 'GlobalMagnitudePruningModifier')).apply(model);
    expect([sparsityOf([model.fc1.weight, model.fc2.weight]), sparsityOf(model.fc2.weight)]).toEqual([
      0.8, 1,
    ]);
  });

  test('constant pruning keeps each zero through momentum and decay, until its end', () => {
    const model = seeded(() => new Mlp());
    ScheduledModifierManager.fromYaml(gradual('end_epoch: 0')).apply(model);
    const before = model.fc1.weight.clone();
    const { step } = managed(recipeOf('ConstantPruningModifier { params: __ALL__, end_epoch: 2 }'), {
      model,
    });
    step(20);
    expect([model.fc1.weight.eq(0).equal(before.eq(0)), model.fc1.weight.equal(before)]).toEqual([
      true,
      false,
    ]);
    step();
    expect(sparsityOf(model.fc1.weight)).toBeLessThan(0.8);
  });

  test('a tied weight counts once, under either name', () => {
    const model = new nn.Sequential(new nn.Linear(8, 8), new nn.Linear(8, 8));
    model.at(1).weight = model.at(0).weight;
    const { manager, step } = managed(
      recipeOf('GMPruningModifier { params: [1.weight, Linear], final_sparsity: 0.5, end_epoch: 0 }'),
      { model },
    );
    step(3);
    expect([manager.modifiers[0].parameterNames, sparsityOf(model.at(0).weight)]).toEqual([
      ['1.weight'],
      0.5,
    ]);
  });

  test('a moving average gets the zeros', () => {
    const { model, manager, step } = managed(gradual('end_epoch: 1'));
    const average = model.clone();
    for (let i = 0; i < 12; i++) {
      step();
      noGrad(() => average.fc1.weight.lerp_(model.fc1.weight, 0.1));
      manager.applyMasks(average);
    }
    expect(average.fc1.weight.eq(0).equal(model.fc1.weight.eq(0))).toBe(true);
  });

  test('finalize leaves the zeros and removes the hooks', () => {
    const warnings = captureWarnings();
    const { model, manager, step } = managed(gradual('end_epoch: 1'));
    step(10);
    manager.finalize(model);
    expect([sparsityOf(model.fc1.weight), warnings]).toEqual([0.8, []]);
    step();
    expect(sparsityOf(model.fc1.weight)).toBeLessThan(0.8);
  });

  test.each([
    ['end_epoch: 3', /reached 70% sparsity, not 80%: training stopped at epoch 1.5/],
    ['end_epoch: 1, leave_enabled: false', /not 80%: 'leave_enabled' is false/],
  ])('finalize says why %s missed its target', (settings, message) => {
    const warnings = captureWarnings();
    const { model, manager, step } = managed(gradual(settings));
    step(15);
    manager.finalize(model);
    expect(warnings).toEqual([expect.stringMatching(message)]);
  });

  test.each([
    [
      'params: [fc1, fc3.weight]',
      /^recipe:3: .*'fc3.weight' matches no parameter.*Did you mean 'fc1.weight'/,
    ],
    ['params: "re:weight"', /try 're:.\*' in front/],
    ['params: fc2, mask_type: [1, 8]', /for fc2.weight, the block \[1, 8\] does not divide/],
  ])('%s is refused before anything changes', (settings, message) => {
    const model = new Mlp();
    const before = model.clone();
    const recipe = `${gradual('end_epoch: 0')}  - !GMPruningModifier { final_sparsity: 0.5, start_epoch: 5, end_epoch: 6, ${settings} }`;
    expect(() => managed(recipe, { model })).toThrow(message);
    expectSameState(model, before);
  });
});

test('TrainableParams freezes, and restores the earlier state at its end', () => {
  const model = new Mlp();
  model.fc1.bias.requiresGrad = false;
  const recipe = recipeOf(
    'TrainableParamsModifier { params: [fc1, gone], params_strict: false, trainable: false, start_epoch: 1, end_epoch: 2 }',
  );
  const seen = trace(recipe, 6, () => model.fc1.weight.sum().item(), { model });
  expect(seen.slice(1).map((value, i) => value !== seen[i])).toEqual([true, true, false, false, true]);
  expect(model.fc1.parameters().map((parameter) => parameter.requiresGrad)).toEqual([true, false]);
});

test('settings can change until the modifier runs', () => {
  const modifier = new modifiers.GMPruningModifier({ params: ['fc1'], finalSparsity: 0.5, endEpoch: 1 });
  modifier.finalSparsity = 0.25;
  expect(() => (modifier.finalSparsity = 2)).toThrow('must be at most 1');
  const model = new Mlp();
  new ScheduledModifierManager([modifier]).apply(model);
  expect(sparsityOf(model.fc1.weight)).toBe(0.25);
  expect(() => (modifier.finalSparsity = 0.5)).toThrow('read-only');
  expect(() => modifier.params.push('fc2')).toThrow();
});

test('users can register modifiers of their own', () => {
  class ScaleLossModifier extends modifiers.Modifier.with({ factor: 1 }) {
    lossUpdate(loss) {
      return loss.mul(this.factor);
    }
  }
  modifiers.register(ScaleLossModifier);
  const losses = trace(
    recipeOf('ScaleLossModifier { factor: 3, start_epoch: 1, end_epoch: 2 }'),
    5,
    ({ manager }) => manager.lossUpdate(tensor(1)).item(),
  );
  expect(losses).toEqual([1, 1, 3, 3, 1]);
  expect(() => managed(recipeOf('ScaleLossModifier { factr: 3 }'))).toThrow("Did you mean 'factor'?");
});

test('loggers get rates and sparsities', () => {
  const printed = vi.spyOn(console, 'error').mockImplementation(() => {});
  const file = path.join(scratch(), 'logs/run.jsonl');
  const recipe = recipeOf(
    'SetLearningRateModifier { learning_rate: 0.5, constant_logging: true }',
    'GMPruningModifier { params: fc1, final_sparsity: 0.5, start_epoch: 1, end_epoch: 1 }',
  );
  managed(recipe, {
    stepsPerEpoch: 2,
    loggers: [new loggers.JsonLinesLogger(file), new loggers.ConsoleLogger({ everyEpochs: 1 })],
  }).step(2);
  expect(
    fs
      .readFileSync(file, 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toEqual([
    { step: 0, epoch: 0, learning_rate: 0.5 },
    { step: 1, epoch: 0.5, learning_rate: 0.5 },
    { step: 2, epoch: 1, learning_rate: 0.5, 'sparsity/fc1.weight': 0.5 },
  ]);
  expect(printed.mock.calls.flat()).toEqual([
    'epoch 0.00 step 0: learning_rate=0.5',
    'epoch 1.00 step 2: learning_rate=0.5 sparsity/fc1.weight=0.5',
  ]);
});
