import {
  models,
  nn,
  noGrad,
  optim,
  pruning,
  randint,
  randn,
  ScheduledModifierManager,
  tensor,
  Trainer,
} from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import {
  expectClose,
  expectSameState,
  fixture,
  managed,
  Mlp,
  recipeOf,
  scratch,
  seeded,
} from '../helpers.js';

const oracle = fixture('pruners');
const lossOf = (model, x) => model.forward(x).sub(1).square().mean();
const samplerFor = (model) => ({ batches: () => oracle.batches, loss: (x) => lossOf(model, x) });

function layer() {
  const model = new nn.Linear(8, 3, { bias: false });
  model.loadStateDict({ weight: oracle.weight });
  return model;
}

function applied(modifier, model = layer()) {
  ScheduledModifierManager.fromYaml(recipeOf(modifier)).apply(model, { gradSampler: samplerFor(model) });
  return model;
}

/** One epoch is all six batches. */
function trained(modifier, { steps = 6, ...options } = {}) {
  const [model, manager] = [layer(), ScheduledModifierManager.fromYaml(recipeOf(modifier))];
  const optimizer = manager.modify(model, new optim.SGD(model.parameters(), { lr: 0.1, ...options }), {
    stepsPerEpoch: 6,
  });
  for (const x of oracle.batches.slice(0, steps)) {
    optimizer.zeroGrad();
    lossOf(model, x).backward();
    optimizer.step();
  }
  return model.weight;
}

describe('second-order pruning equals the explicit inverse', () => {
  const keys = (sparsity, more) =>
    `{params: weight, final_sparsity: ${sparsity}, end_epoch: 1, num_grads: 6, damp: 1e-3, ${more}}`;

  test.each([
    ['obs', `OBSPruningModifier ${keys(0.5, 'fisher_block_size: 5')}`],
    ['obsBlock4', `OBSPruningModifier ${keys(0.5, 'fisher_block_size: 12, mask_type: block4')}`],
    ['obsRecomputed', `OBSPruningModifier ${keys(0.5, 'fisher_block_size: 5, num_recomputations: 2')}`],
    ['mfac', `MFACPruningModifier ${keys(0.25, 'fisher_block_size: 10')}`],
    ['mfacWhole', `MFACPruningModifier ${keys(0.5, 'fisher_block_size: null')}`],
  ])('%s', (name, modifier) => expectClose(applied(modifier).weight, oracle[name], 1e-3));

  test("M-FAC's blocks leave pruned weights out", () => {
    const [first, second] = [0.25, 0.5].map(
      (sparsity) => `MFACPruningModifier ${keys(sparsity, 'fisher_block_size: 10')}`,
    );
    expectClose(applied(second, applied(first)).weight, oracle.mfacAgain, 1e-3);
  });

  test("with no sampler, M-FAC takes training's gradients, and OBS says what it needs", () => {
    expectClose(
      trained(`MFACPruningModifier ${keys(0.25, 'fisher_block_size: 10, start_epoch: 1')}`, { lr: 0 }),
      oracle.mfac,
      1e-3,
    );
    expect(() => trained(`OBSPruningModifier ${keys(0.5, '')}`)).toThrow(/needs gradients.*gradSampler/);
  });

  test("OBS's block4 is four input channels of a convolution", () => {
    const model = seeded(() => new nn.Conv2d(8, 4, 3));
    const gradSampler = { batches: () => [randn([2, 8, 5, 5])], loss: (x) => lossOf(model, x) };
    ScheduledModifierManager.fromYaml(
      recipeOf(`OBSPruningModifier ${keys(0.5, 'fisher_block_size: 8, mask_type: block4')}`),
    ).apply(model, { gradSampler });
    expect(new Set(model.weight.ne(0).reshape(4, 2, 4, 9).sum(2).tolist().flat(2))).toEqual(new Set([0, 4]));
    expect([pruning.sparsityOf(model.weight), model.bias.grad, model.training]).toEqual([0.5, null, true]);
  });
});

test.each([
  [
    'movement',
    'MovementPruningModifier {params: weight, final_sparsity: 0.5, start_epoch: 1, end_epoch: 1}',
    {},
  ],
  [
    'powerpropagation',
    'PowerpropagationModifier {params: weight, alpha: 3, end_epoch: 2}',
    { lr: 0.01, momentum: 0.9 },
  ],
  [
    'topkast',
    'TopKASTPruningModifier {params: weight, forward_sparsity: 0.75, backward_sparsity: 0.25, active_weight_decay: 0.2, end_epoch: 1}',
    {},
  ],
  [
    'rigl',
    'RigLPruningModifier {params: weight, final_sparsity: 0.5, init_update_fraction: 0.6667, update_frequency: 0.5, end_epoch: 1}',
    { steps: 4 },
  ],
])('%s trains as its formula says', (name, modifier, options) =>
  expectClose(trained(modifier, options), oracle[name]),
);

test("RigL's Erdos-Renyi shares add up, also when a small layer is full", () => {
  const sparsities = (sparsity) => {
    const model = new nn.Sequential(new nn.Linear(100, 100), new nn.Linear(100, 4));
    ScheduledModifierManager.fromYaml(
      recipeOf(`RigLPruningModifier {params: __ALL_PRUNABLE__, final_sparsity: ${sparsity}, end_epoch: 1}`),
    ).apply(model);
    return model.children().map(({ weight }) => weight.countNonzero().item());
  };
  // Of 1,040 weights, 200 : 104.
  expect(sparsities(0.9)).toEqual([684, 356]);
  expect(sparsities(0.5)).toEqual([4800, 400]);
});

test('AC/DC alternates, ends sparse, and clears momentum for each dense phase', () => {
  const { model, optimizer, step } = managed(
    recipeOf(
      'ACDCPruningModifier {params: __ALL_PRUNABLE__, compression_sparsity: 0.75, start_epoch: 0, end_epoch: 5, update_frequency: 1}',
    ),
  );
  const [sparsities, resets] = [[], []];
  for (let epoch = 0; epoch < 6; epoch++) {
    step(5);
    sparsities.push(pruning.sparsityOf([model.fc1.weight, model.fc2.weight]));
    step(5);
    resets.push(!optimizer.stateDict().state[0].momentum_buffer.any().item());
  }
  expect(sparsities.map((sparsity) => (sparsity === 0.75 ? 'sparse' : sparsity < 0.1 && 'dense'))).toEqual([
    'dense',
    'sparse',
    'dense',
    'sparse',
    'sparse',
    'sparse',
  ]);
  expect(resets).toEqual([false, true, false, false, false, false]);
});

test('SetParam sets, GradualParam moves, and a wrong shape is refused', () => {
  const model = new nn.Sequential(new nn.Linear(8, 2), new nn.FATReLU());
  const set = "SetParamModifier {params: ['0.bias'], val: [3, 4], start_epoch: 0.5}";
  const { step } = managed(
    recipeOf(
      set,
      "GradualParamModifier {params: ['1.threshold'], init_val: 0, final_val: 2, end_epoch: 1, inter_func: cubic}",
    ),
    { model },
  );
  step(5);
  expect(
    model
      .parameters()
      .slice(1)
      .map((parameter) => parameter.tolist()),
  ).toEqual([[3, 4], 2 * (1 - 0.5 ** 3)]);
  expect(() => managed(recipeOf(set.replace('4]', '4, 5]')), { model })).toThrow(
    /has shape \[3\], but 0.bias has \[2\]/,
  );
});

test('SparsificationLogging reports the model after the other modifiers', () => {
  const records = [];
  const prune = 'GMPruningModifier {params: fc1, final_sparsity: 0.75, start_epoch: 1, end_epoch: 1}';
  const { step } = managed(
    recipeOf(
      'SparsificationLoggingModifier {}',
      prune,
      'QuantizationModifier {start_epoch: 1, submodules: [fc2]}',
    ),
    { loggers: [{ log: (record) => records.push(record) }] },
  );
  step(10);
  expect(records.map(({ epoch }) => epoch)).toEqual([0, 1]);
  expect(records[1].values).toMatchObject({
    'model/parameters': 264,
    'model/sparsity': 120 / 240,
    'model/quantized': 80 / 240,
    'sparsity/fc2.weight': 0,
  });
});

describe('activation sparsity', () => {
  const x = tensor([
    [-1, 0.5, 2, 3],
    [1, 0.25, -2, 0],
  ]);

  test('FATReLU cuts below its threshold, and the measure counts the zeros', () => {
    expect(new nn.FATReLU(1).forward(x).tolist()).toEqual([
      [0, 0, 2, 3],
      [1, 0, 0, 0],
    ]);
    const model = new nn.Sequential(new nn.ReLU(), new nn.FATReLU([2, 0, 0, 4]));
    expect(pruning.activationSparsity(model, [x])).toEqual({ 0: 3 / 8, 1: 5 / 8 });
  });

  test.each([
    ['l1', 'out', 6.75],
    ['l2', 'inp', 19.3125],
    ['relu', 'inp', 6.75],
    ['hs', 'out', 6.75 ** 2 / 14.3125],
  ])('the %s penalty on %s', (penalty, side, total) => {
    const model = new nn.Sequential(new nn.ReLU(), new nn.Linear(4, 1));
    const { manager } = managed(
      recipeOf(`ASRegModifier {layers: [ReLU], alpha: 0.1, reg_func: ${penalty}, reg_tens: ${side}}`),
      { model },
    );
    model.forward(x.mul(9));
    model.forward(x);
    expect(manager.lossUpdate(tensor(1)).item()).toBeCloseTo(1 + (0.1 * total) / 2, 5);
  });
});

test("per-layer distillation adds each layer's relative error, and its projections learn", () => {
  const [x, teacher] = seeded(() => [randn([16, 8]), new Mlp()], 1);
  const { model, manager } = managed(
    recipeOf('PerLayerDistillationModifier {gain: 2, project_features: false}'),
    { distillationTeacher: teacher },
  );
  const outputs = (net) => noGrad(() => [net.fc1.forward(x), net.eval().forward(x)]);
  const [own, wanted] = [outputs(model), outputs(teacher)];
  const errors = own.map(
    (output, index) =>
      output.sub(wanted[index]).square().mean().item() / wanted[index].square().mean().item(),
  );
  model.forward(x);
  expect(manager.lossUpdate(tensor(1), { studentInputs: x }).item()).toBeCloseTo(
    1 + 2 * (errors[0] + errors[1]),
    3,
  );

  const frozen = new nn.Sequential(new nn.Linear(8, 30, { bias: false }));
  frozen.parameters()[0].requiresGrad = false;
  const run = managed(
    recipeOf('PerLayerDistillationModifier {student_layer_names: [0], teacher_layer_names: [fc1]}'),
    { model: frozen, distillationTeacher: teacher },
  );
  const losses = Array.from({ length: 60 }, () => {
    frozen.forward(x);
    const loss = run.manager.lossUpdate(tensor(0), { studentInputs: x });
    loss.backward();
    run.optimizer.step();
    return loss.item();
  });
  expect(losses.at(-1)).toBeLessThan(losses[0] / 4);
});

const WINDOW = 'params: [conv2, fc1], start_epoch: 0.5, end_epoch: 2, update_frequency: 0.5';
const STRUCTURED = `StructuredPruningModifier {${WINDOW}, final_sparsity: 0.5}`;

test.each([
  [
    `OBSPruningModifier {${WINDOW}, final_sparsity: 0.5, num_grads: 3, fisher_block_size: 4, grad_sampler_kwargs: {batch_size: 2}}`,
  ],
  [
    `MFACPruningModifier {${WINDOW}, final_sparsity: 0.5, num_grads: {0.0: 2, 0.3: 5}, use_gradient_buffering: true}`,
  ],
  [`MovementPruningModifier {${WINDOW}, final_sparsity: 0.5}`],
  [`ACDCPruningModifier {${WINDOW}, compression_sparsity: 0.5}`],
  [`RigLPruningModifier {${WINDOW}, final_sparsity: 0.5}`],
  [
    `TopKASTPruningModifier {${WINDOW}, forward_sparsity: 0.5, backward_sparsity: 0.2}`,
    'PowerpropagationModifier {params: [fc1], alpha: 2}',
  ],
  [
    'PerLayerDistillationModifier {start_epoch: 0.5}',
    'ASRegModifier {layers: [relu3], alpha: 0.001, reg_func: hs}',
  ],
  [STRUCTURED, 'LayerThinningModifier {update_epochs: [1, 2]}', 'DistillationModifier {}'],
  [
    STRUCTURED,
    'LayerThinningModifier {}',
    'QuantizationModifier {start_epoch: 1, weight_qconfig_kwargs: {strategy: channel}}',
  ],
  [
    'LayerPruningModifier {layers: [bn2], start_epoch: 1}',
    'LayerPruningModifier {layers: [bn1], start_epoch: 1, end_epoch: 1.5}',
  ],
])('the Trainer resumes %s exactly', async (...modifiers) => {
  const examples = seeded(() =>
    Array.from({ length: 4 }, () => ({ inputs: randn([4, 1, 8, 8]), labels: randint(0, 10, [4]) })),
  );
  const run = async (outputDir, stopAt = Infinity) => {
    const [model, controller] = [
      seeded(() => new models.ConvNet({ inputShape: [1, 8, 8] })),
      new AbortController(),
    ];
    await new Trainer({
      model,
      recipe: recipeOf(...modifiers),
      teacher: 'self',
      trainDataset: { length: 4, batch: async ([index]) => examples[index] },
      batchSize: 1,
      epochs: 2.5,
      outputDir,
      signal: controller.signal,
      callbacks: { onStepEnd: ({ step }) => void (step === stopAt && controller.abort()) },
    }).train({ resume: true });
    return model;
  };
  const [folder, unbroken] = [scratch(), await run(scratch())];
  for (const stopAt of [1, 5]) await run(folder, stopAt);
  expectSameState(await run(folder), unbroken);
  expectSameState(models.fromPretrained(folder), unbroken);
});
