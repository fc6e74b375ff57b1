import path from 'node:path';
import { data, models, nn, noGrad, onnx, ScheduledModifierManager, Trainer, zeros } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cliJson, recipeOf, runOnnx, seeded, sample, scratch } from '../helpers.js';

test('the demo gives a sparse, small, accurate file that runs in integers', async () => {
  const folder = scratch();
  const { dense, compressed, searched } = await cliJson(['demo', '--output-dir', folder, '--time', '15s']);
  expect(searched.original.bytes / searched.result.bytes).toBeGreaterThan(3);
  expect(searched.kept.share).toBeGreaterThan(0.97);
  expect(compressed.sparsity).toBeGreaterThanOrEqual(0.9);
  expect(Math.min(compressed.accuracy, dense.accuracy)).toBeGreaterThanOrEqual(0.86);
  expect(compressed.agreement).toBeGreaterThanOrEqual(0.99);
  expect(compressed.bytes / dense.bytes).toBeLessThanOrEqual(0.3);

  const [file, optimizedModelFilePath] = ['deployment/model.onnx', 'optimized.onnx'].map((name) =>
    path.join(folder, name),
  );
  const codes = onnx
    .load(file)
    .graph.initializer.filter(({ name }) => /^(conv2|fc\d)\.weight$/.test(name))
    .flatMap(({ rawData }) => [...rawData]);
  expect(codes.length).toBe(4608 + 200_704 + 1280);
  expect(codes.filter((code) => code === 0).length / codes.length).toBeGreaterThanOrEqual(0.9);
  await runOnnx(file, { input: zeros([3, 1, 28, 28]) }, { optimizedModelFilePath, extra: {} });
  const products = onnx
    .load(optimizedModelFilePath)
    .graph.node.map(({ opType }) => opType)
    .filter((type) => /Conv|Gemm|MatMul/.test(type));
  expect(products).toEqual(['QLinearConv', 'QLinearConv', 'QGemm', 'QGemm']);

  const exported = await cliJson([
    'export-onnx',
    '--model_path',
    folder,
    '--dataset-path',
    sample,
    '--output_dir',
    scratch(),
  ]);
  expect(exported).toMatchObject({ bytes: compressed.bytes, floatLayers: [] });
});

test("in one shot, OBS at 80% keeps more of the demo model's accuracy than magnitude does", async () => {
  const { train, validation } = data.loadIdxDatasets(sample);
  const dense = seeded(() => new models.ConvNet());
  await new Trainer({ model: dense, trainDataset: train, epochs: 2, batchSize: 64 }).train();
  const batchOf = (dataset, first, count) =>
    dataset.batch(Array.from({ length: count }, (_, at) => first + at));
  const [held, batches] = [
    batchOf(validation, 0, 1000),
    Array.from({ length: 256 }, (_, at) => batchOf(train, 4 * at, 4)),
  ];

  const accuracyAfter = (type, keys = '') => {
    const model = dense.clone().eval();
    const gradSampler = {
      batches: () => batches,
      loss: ({ inputs, labels }) => nn.functional.crossEntropy(model.forward(inputs), labels),
    };
    const modifier = `${type} {params: [conv2, fc1, fc2], final_sparsity: 0.8, end_epoch: 1, ${keys}}`;
    ScheduledModifierManager.fromYaml(recipeOf(modifier)).apply(model, { gradSampler });
    return noGrad(() => model.forward(held.inputs).argmax(1).eq(held.labels).sum().item() / 1000);
  };
  const obs = accuracyAfter(
    'OBSPruningModifier',
    'global_sparsity: false, num_grads: 256, fisher_block_size: 32, damp: 1e-6, num_recomputations: 8',
  );
  expect(obs).toBeGreaterThan(accuracyAfter('GMPruningModifier') + 0.03);
});
