import { createRequire } from 'node:module';
import path from 'node:path';
import { nn, optim, tensor } from 'sparsetorch';
import {
  exportOnnx,
  GRDA,
  MaskedLayer,
  removePruningMasks,
  ScheduledModifierManager,
} from 'sparsetorch/tfjs';
import { expect, test } from 'vitest';
import { expectClose, recipeOf, runOnnx, scratch } from '../helpers.js';

const tf = createRequire(import.meta.url)('@tensorflow/tfjs');
const { layers } = tf;
tf.enableProdMode();

let seed = 0;
const noise = (...shape) => tf.randomNormal(shape, 0, 1, 'float32', ++seed);
const ours = (source) =>
  tensor(source.dataSync(), { shape: source.shape, dtype: source.dtype === 'int32' ? 'int64' : 'float32' });
const sparsityOf = (source) => source.dataSync().filter((value) => value === 0).length / source.size;
const kernelOf = (layer) => layer.getWeights()[0];
const managerOf = (...modifiers) => ScheduledModifierManager.fromYaml(recipeOf(...modifiers));
const prune = (keys) =>
  `GMPruningModifier {init_sparsity: 0.1, final_sparsity: 0.75, start_epoch: 0, end_epoch: 2, update_frequency: 0.5, ${keys}}`;
const [xs, ys] = [noise(16, 5, 5, 8), noise(16, 4)];

function convnet(wrap = (layer) => layer) {
  const conv = layers.conv2d({
    name: 'conv2d_1',
    inputShape: [5, 5, 8],
    filters: 4,
    kernelSize: 3,
    activation: 'tanh',
  });
  return tf.sequential({
    layers: [wrap(conv), layers.flatten(), wrap(layers.dense({ name: 'dense_1', units: 4 }))],
  });
}

async function reloaded(model) {
  let artifacts;
  await model.save(tf.io.withSaveHandler(async (saved) => void (artifacts = saved)));
  return tf.loadLayersModel(tf.io.fromMemory(artifacts));
}

async function expectExport(model, inputs) {
  const report = await exportOnnx(model, path.join(scratch(), 'model.onnx'));
  const outputs = await runOnnx(
    report.path,
    Object.fromEntries(report.inputNames.map((name, index) => [name, ours(inputs[index])])),
  );
  [model.predict(inputs)]
    .flat()
    .forEach((expected, index) => expectClose(outputs[report.outputNames[index]], ours(expected), 1e-4));
}

test.each([
  ['fit', (model, callbacks) => model.fit(xs, ys, { epochs: 3, batchSize: 4, verbose: 0, callbacks })],
  [
    'fitDataset',
    (model, callbacks) =>
      model.fitDataset(
        tf.data.array([0, 4, 8, 12]).map((at) => ({ xs: xs.slice(at, 4), ys: ys.slice(at, 4) })),
        { epochs: 3, verbose: 0, callbacks },
      ),
  ],
  [
    'trainOnBatch',
    async (model) => {
      for (let step = 0; step < 12; step++) await model.trainOnBatch(xs, ys);
    },
  ],
])(
  "%s reaches the recipe's sparsity; the model saves, loads and exports as a plain one",
  async (name, train) => {
    const records = [];
    const manager = managerOf(
      prune('params: __ALL__'),
      'LearningRateFunctionModifier {lr_func: linear, init_lr: 0.03, final_lr: 0, end_epoch: 4}',
    );
    const { model, optimizer, callbacks } = manager.modify(convnet(), tf.train.adam(1), {
      stepsPerEpoch: 4,
      loggers: [{ log: (record) => records.push(record) }],
    });
    model.compile({ optimizer, loss: 'meanSquaredError' });
    await train(model, callbacks);
    expect(optimizer.getConfig().learningRate).toBeCloseTo(0.0075, 9);
    expect(records.filter(({ values }) => 'loss' in values)).toHaveLength(name === 'trainOnBatch' ? 0 : 3);
    expect(records[0].values['sparsity/dense_1/kernel:0']).toBeCloseTo(0.1, 2);

    const plain = await reloaded(manager.finalize(model));
    expect(plain.getWeights().map(sparsityOf)).toEqual([0.75, 0, 0.75, 0]);
    await expectExport(plain, [xs]);
  },
);

test.each([
  ['filter', [0, 1, 2]],
  ['channel', [0, 1, 3]],
])("%s masks respect Keras's layout", (maskType, axes) => {
  const model = convnet();
  const sizes = kernelOf(model.layers[0]).abs().sum(axes).arraySync();
  managerOf(prune(`params: ['conv2d_1/kernel:0'], mask_type: ${maskType}`)).modify(model, tf.train.sgd(0), {
    stepsPerEpoch: 1,
    epoch: 2,
  });
  const least = sizes.toSorted((a, b) => a - b)[0.75 * sizes.length];
  expect(kernelOf(model.layers[0]).abs().sum(axes).arraySync()).toEqual(
    sizes.map((size) => (size >= least ? size : 0)),
  );
});

test('constant pruning holds zeros, layers freeze and thaw, and nothing leaks', async () => {
  const model = convnet();
  const [conv, , dense] = model.layers;
  conv.setWeights([kernelOf(conv).relu(), conv.getWeights()[1]]);
  dense.trainable = false;
  const optimizer = tf.train.momentum(1, 0.9);
  model.compile({ optimizer, loss: 'meanSquaredError' });
  const manager = managerOf(
    'ConstantPruningModifier {params: [conv2d_1]}',
    'SetLearningRateModifier {learning_rate: 0.01}',
    "TrainableParamsModifier {params: ['conv2d_1/bias:0'], trainable: false, end_epoch: 1}",
    'TrainableParamsModifier {params: [dense_1], trainable: true, start_epoch: 1}',
  );
  manager.modify(model, optimizer, { stepsPerEpoch: 1 });
  const zeros = sparsityOf(kernelOf(conv));
  const changes = async () => {
    const before = model.weights.map((weight) => String(weight.read().dataSync()));
    await model.trainOnBatch(xs, ys);
    return model.weights.map((weight, index) => String(weight.read().dataSync()) !== before[index]);
  };
  expect([await changes(), await changes()]).toEqual([
    [true, false, false, false],
    [true, true, true, true],
  ]);
  const { numTensors } = tf.memory();
  await changes();
  expect([tf.memory().numTensors, sparsityOf(kernelOf(conv))]).toEqual([numTensors, zeros]);
  manager.finalize(model);
  expect(dense.trainable).toBe(false);
});

test('mistakes are named before any step', () => {
  const modify =
    (modifier, optimizer = tf.train.sgd(0.1)) =>
    () =>
      managerOf(modifier).modify(convnet(), optimizer, { stepsPerEpoch: 1 });
  expect(modify(prune("params: ['dense_2/kernel:0']"))).toThrow(/Did you mean 'dense_1\/kernel:0'/);
  expect(modify('QuantizationModifier {}')).toThrow(/does not run on TensorFlow.js/);
  expect(modify('EpochRangeModifier {end_epoch: 1}', 'adam')).toThrow(/such as tf.train.adam/);
});

test('MaskedLayer keeps zeros through training, saves, shares its mask when nested, and comes off', async () => {
  const inners = [];
  const model = convnet(
    (layer) =>
      new MaskedLayer({ layer: inners[inners.push(new MaskedLayer({ layer, maskType: 'block4' })) - 1] }),
  );
  for (const layer of model.layers) layer.prune?.(0.5);
  expect(inners[0].masks[0]).toBe(model.layers[0].masks[0]);
  expect(new Set(inners[0].masks[0].read().reshape([9, 2, 4, 4]).sum(2).dataSync())).toEqual(new Set([0, 4]));

  const loaded = await reloaded(model);
  loaded.compile({ optimizer: 'adam', loss: 'meanSquaredError' });
  const { history } = await loaded.fit(xs, ys, { epochs: 3, verbose: 0 });
  expect(history.loss[2]).toBeLessThan(history.loss[0]);
  const plain = await reloaded(removePruningMasks(loaded));
  expect(plain.layers.map((layer) => layer.getClassName())).toEqual(['Conv2D', 'Flatten', 'Dense']);
  expect(plain.getWeights().map(sparsityOf)).toEqual([0.5, 0, 0.5, 0]);
  expectClose(ours(plain.predict(xs)), ours(loaded.predict(xs)));
});

test('masks come off a functional model too', () => {
  const input = tf.input({ shape: [6] });
  const masked = new MaskedLayer({ layer: layers.dense({ units: 6 }) });
  const model = tf.model({ inputs: input, outputs: layers.add().apply([masked.apply(input), input]) });
  masked.prune(0.5);
  const [plain, x] = [managerOf('EpochRangeModifier {end_epoch: 1}').finalize(model), noise(3, 6)];
  expect(plain.getWeights().map(sparsityOf)).toEqual([0.5, 1]);
  expectClose(ours(plain.predict(x)), ours(model.predict(x)));
});

test('createOps prunes a hand-written loop', () => {
  const [weight, x] = [tf.variable(noise(8, 4), true, 'loop/kernel'), noise(6, 8)];
  const [manager, optimizer] = [
    managerOf(prune("params: ['loop/kernel:0']"), 'SetLearningRateModifier {learning_rate: 0.02}'),
    tf.train.sgd(9),
  ];
  const ops = manager.createOps({ stepsPerEpoch: 2, optimizer });
  const sparsities = Array.from({ length: 6 }, () => {
    optimizer.minimize(() => x.matMul(weight).sub(1).square().mean());
    ops.run();
    return sparsityOf(weight);
  });
  expect(sparsities).toEqual(
    [1, 2, 3, 4, 4, 4].map((step) => Math.round(32 * (0.1 + 0.65 * (1 - (1 - step / 4) ** 3))) / 32),
  );
  expect(ops.learningRate).toBe(0.02);
  manager.completeGraph();
  expect(() => ops.run()).toThrow(/ended with completeGraph/);
});

test('GRDA takes the steps that optim.GRDA takes, across a save of its state', async () => {
  const [options, weight] = [{ lr: 0.1, c: 2, mu: 0.55 }, tf.variable(noise(40))];
  const twin = new nn.Parameter(ours(weight));
  const reference = new optim.GRDA([twin], options);
  let optimizer = new GRDA(options);
  for (let step = 0; step < 6; step++) {
    const gradient = noise(40);
    optimizer.applyGradients({ [weight.name]: gradient });
    twin.grad = ours(gradient);
    reference.step();
    const state = await optimizer.getWeights();
    await (optimizer = new GRDA(optimizer.getConfig())).setWeights(state);
  }
  expectClose(ours(weight), twin);
  expect(sparsityOf(weight)).toBeGreaterThan(0.1);
});

test('the common layers export, and another is refused by name', async () => {
  const chain = (input, ...steps) => steps.reduce((value, layer) => layer.apply(value), input);
  const [image, ids] = [tf.input({ shape: [11, 10, 3] }), tf.input({ shape: [9], dtype: 'int32' })];
  const stem = chain(
    image,
    layers.zeroPadding2d({
      padding: [
        [1, 0],
        [2, 1],
      ],
    }),
    layers.conv2d({ filters: 4, kernelSize: [3, 2], strides: 2, padding: 'same' }),
    layers.batchNormalization(),
    layers.reLU({ maxValue: 2 }),
  );
  const nested = tf.sequential({
    layers: [
      layers.depthwiseConv2d({
        inputShape: stem.shape.slice(1),
        kernelSize: 3,
        depthMultiplier: 2,
        padding: 'same',
        activation: 'swish',
      }),
      layers.separableConv2d({ filters: 4, kernelSize: 3, padding: 'same', activation: 'elu' }),
    ],
  });
  const sum = layers.add().apply([stem, nested.apply(stem)]);
  const features = [
    chain(
      sum,
      layers.maxPooling2d({ poolSize: 3, strides: 2, padding: 'same' }),
      layers.dropout({ rate: 0.5 }),
      layers.flatten(),
    ),
    chain(
      sum,
      layers.upSampling2d({}),
      layers.averagePooling2d({ poolSize: 3, padding: 'same' }),
      layers.leakyReLU(),
      layers.globalAveragePooling2d({}),
    ),
    chain(
      ids,
      layers.embedding({ inputDim: 20, outputDim: 6 }),
      layers.layerNormalization(),
      layers.conv1d({ filters: 5, kernelSize: 2, dilationRate: 2, activation: 'softplus' }),
      layers.maxPooling1d({ poolSize: 2 }),
      layers.permute({ dims: [2, 1] }),
      layers.reshape({ targetShape: [3, 5] }),
      layers.globalMaxPooling1d(),
    ),
  ];
  const joined = layers.concatenate().apply(features);
  const model = tf.model({
    inputs: [image, ids],
    outputs: [layers.dense({ units: 3, activation: 'softmax' }).apply(joined), joined],
  });
  model.setWeights(
    model.getWeights().map((weight) =>
      weight.rank === 1
        ? noise(...weight.shape)
            .abs()
            .add(0.1)
        : weight,
    ),
  );
  await expectExport(model, [noise(3, 11, 10, 3), noise(3, 9).abs().mul(4).cast('int32')]);

  const recurrent = tf.sequential({ layers: [layers.gru({ name: 'memory', units: 2, inputShape: [3, 2] })] });
  await expect(exportOnnx(recurrent, path.join(scratch(), 'model.onnx'))).rejects.toThrow(
    /'memory'.*GRU layers/,
  );
});
