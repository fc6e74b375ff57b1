import path from 'node:path';
import * as st from 'sparsetorch';
import { describe, expect, test } from 'vitest';
import { expectClose, expectSameState, managed, noise, recipeOf, scratch, seeded } from '../helpers.js';

const { nn, quantization, ScheduledModifierManager } = st;

const makeNet = (seed = 0) =>
  seeded(() => {
    const block = new nn.Sequential({
      conv: new nn.Conv2d(1, 4, 3),
      bn: new nn.BatchNorm2d(4),
      relu: new nn.ReLU(),
    });
    return new nn.Sequential({
      block,
      flat: new nn.Flatten(),
      norm: new nn.LayerNorm(16),
      fc: new nn.Linear(16, 3),
    });
  }, seed);
const quantizer = (settings = '') => recipeOf(`QuantizationModifier { ${settings} }`);
const slots = (model) =>
  model
    .namedModules()
    .flatMap(([name, module]) =>
      module instanceof quantization.FakeQuantize ? name.replace('_fake_quant', '') : [],
    )
    .join(' ');
const images = noise(48, 1, 4, 4);

function applied(settings, options = {}) {
  const model = makeNet().eval();
  ScheduledModifierManager.fromYaml(quantizer(settings)).apply(model, options);
  return model;
}

test.each([
  ['', 'block.conv.input block.conv.weight block.conv.output norm.output fc.input fc.weight fc.output'],
  ['submodules: [block], quantize_conv_activations: 0', 'block.conv.input block.conv.weight'],
  ['exclude_module_types: [LayerNorm, Conv2d], quantize_linear_activations: false', 'fc.input fc.weight'],
  [
    'submodules: [block], model_fuse_fn_name: no_fuse, exclude_batchnorm: false',
    'block.conv.input block.conv.weight block.conv.output block.bn.output',
  ],
  ['scheme: default', 'block.conv.input block.conv.weight norm.input fc.input fc.weight'],
  [
    'ignore: [block, LayerNorm], scheme: { input_activations: null, output_activations: {} }',
    'fc.weight fc.output',
  ],
  [
    'ignore: [gone], strict: false, scheme_overrides: { block: { weights: null }, Linear: { input_activations: null } }',
    'block.conv.input norm.input fc.weight',
  ],
])('{ %s } quantizes %s', (settings, expected) => expect(slots(applied(settings))).toBe(expected));

test('settings reach the quantizers', () => {
  const argsOf = (settings) =>
    ['input', 'weight'].map((slot) => applied(settings).getSubmodule(`fc.${slot}_fake_quant`).args);
  expect(argsOf('weight_bits: 4, reduce_range: true')).toMatchObject([
    { numBits: 7, signed: false },
    { numBits: 4, symmetric: true },
  ]);
  expect(argsOf('tensorrt: true')[0]).toMatchObject({ symmetric: true, signed: true });
  expect(
    argsOf('scheme: { weights: { num_bits: 4, group_size: 8, observer: mse } }, ignore: [block]')[1],
  ).toMatchObject({ strategy: 'group', observer: 'mse' });
});

test('names, masks and optimizer state survive the switch, and freezing holds', () => {
  const recipe = recipeOf(
    'GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.5, end_epoch: 0 }',
    'QuantizationModifier { start_epoch: 1, disable_quantization_observer_epoch: 2, freeze_bn_stats_epoch: 3 }',
  );
  const { model, optimizer, step } = managed(recipe, {
    model: makeNet(),
    inputShape: [6, 1, 4, 4],
    stepsPerEpoch: 2,
  });
  const before = model.namedParameters();
  const changes = [];
  const read = () =>
    ['fc.input_fake_quant.scale', 'block.bn.running_mean'].map((name) =>
      String(model.stateDict()[name]?.data()),
    );
  for (let epoch = 0; epoch < 4; epoch++) {
    const earlier = read();
    step(2);
    changes.push(read().map((value, index) => value !== earlier[index]));
  }
  expect(changes.slice(1)).toEqual([
    [true, true],
    [false, true],
    [false, false],
  ]);
  expect(
    model
      .namedParameters()
      .every(([name, parameter], index) => name === before[index][0] && parameter === before[index][1]),
  ).toBe(true);
  expect([
    Object.keys(optimizer.stateDict().state).length,
    st.pruning.sparsityOf(model.getSubmodule('fc').weight),
  ]).toEqual([before.length, 0.5]);
});

test.each([2, 4, 5, 9])(
  'a run stopped at step %i, around a switch at 4, resumes with no recipe',
  async (stop) => {
    const recipe = recipeOf(
      'GMPruningModifier { params: fc, final_sparsity: 0.5, end_epoch: 3 }',
      'QuantizationModifier { start_epoch: 1, disable_quantization_observer_epoch: 2, freeze_bn_stats_epoch: 2 }',
    );
    const dataset = new st.data.TensorDataset(images, images.flatten(1).slice(1, 0, 3).argmax(1));
    const train = async (options, resume = false) => {
      const trainer = new st.Trainer({
        model: makeNet(),
        trainDataset: dataset,
        evalDataset: dataset,
        batchSize: 12,
        evaluateEvery: 1,
        ...options,
      });
      await trainer.train({ resume });
      return trainer.model;
    };
    const [outputDir, controller] = [scratch(), new AbortController()];
    const stopped = await train({
      recipe,
      outputDir,
      signal: controller.signal,
      callbacks: { onStepEnd: ({ step }) => step === stop && controller.abort() },
    });
    expect(
      st.loadCheckpoint(makeNet(1), outputDir).eval().forward(images).equal(stopped.eval().forward(images)),
    ).toBe(true);
    expectSameState(await train({ outputDir, model: makeNet(1) }, true), await train({ recipe }));
  },
);

describe('post-training quantization', () => {
  test('calibration covers all batches, and evaluation changes nothing', () => {
    const model = applied('', { calibrationData: images.split(4) });
    const { min_val: min, max_val: max } = model.getSubmodule('block.conv.input_fake_quant');
    expectClose(model.forward(images), makeNet().eval().forward(images), 0.1);
    model.forward(images.mul(9));
    expect([min.item(), max.item()]).toEqual([images.min().item(), images.max().item()]);
  });

  test('applyStructure lets a state dict load', () => {
    const [model, fresh] = [applied('', { calibrationData: [images] }), makeNet(1).eval()];
    ScheduledModifierManager.fromYaml(quantizer()).applyStructure(fresh);
    fresh.loadStateDict(model.stateDict());
    expect(fresh.forward(images).equal(model.forward(images))).toBe(true);
  });

  test('an empty batch passes, and teaches nothing', () => {
    const model = applied('submodules: [fc]', { calibrationData: [images, images.slice(0, 0, 0)] });
    expect(model.getSubmodule('fc.input_fake_quant').scale.item()).toBeGreaterThan(0);
  });

  const nan = images.div(0).mul(0);
  test.each([
    [
      () => applied('', { calibrationData: [nan] }),
      /the input of 'block.conv'.*NaN|the weight of 'block.conv'.*NaN/,
    ],
    [() => applied('', { calibrationData: [images] }).forward(nan), /the input of 'block.conv'.*NaN/],
    [
      () => applied('scheme_overrides: { fc: { weights: { group_size: 5 } } }'),
      /recipe:2: .*the weight of 'fc'.*group size 5 does not divide/,
    ],
    [
      () => st.saveCheckpoint(applied('submodules: [fc]'), path.join(scratch(), 'x')),
      /no scale yet for the input of 'fc'/,
    ],
    [() => applied('submodules: [blok]'), /Did you mean 'block'/],
    [() => applied('submodules: [fc], ignore: [norm]'), /different key sets/],
    [() => applied('scheme: { weights: { num_bit: 4 } }'), /scheme.weights.*Did you mean 'num_bits'/],
    [() => applied('num_calibration_steps: 2'), /calibrationData/],
  ])('mistake %# names its place', (act, message) => expect(act).toThrow(message));
});

test('in evaluation, a quantized weight follows every kind of change', () => {
  const [model, x] = st.tidy(() => [new st.nn.Linear(8, 4), st.randn([5, 8])]);
  st.ScheduledModifierManager.fromYaml(
    'modifiers: [!QuantizationModifier {quantize_linear_activations: false}]',
  ).apply(model, { calibrationData: [x] });
  const optimizer = new st.optim.AdamW(model.parameters(), { lr: 0.1 });
  const changes = [
    () => model.weight.detach().mul_(0.5),
    () => (model.forward(x).sum().backward(), optimizer.step()),
    () => model.weight_fake_quant.scale.mul_(7),
    () => model.weight_fake_quant.observe(model.weight.detach().mul(30)),
    () => model.loadStateDict({ weight: st.randn([4, 8]) }, { strict: false }),
  ];
  model.eval();
  for (const change of changes) {
    const before = st.noGrad(() => model.forward(x));
    change();
    const after = st.noGrad(() => model.forward(x));
    expect([after.equal(before), after.equal(model.forward(x))]).toEqual([false, true]);
  }
});
