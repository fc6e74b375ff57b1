import path from 'node:path';
import { onnx, zeros } from 'sparsetorch';
import { expect, test } from 'vitest';
import { cliJson, runOnnx, sample, scratch } from './helpers.js';

test('the demo gives a sparse, small, accurate file that runs in integers', async () => {
  const folder = scratch();
  const { dense, compressed } = await cliJson(['demo', '--output-dir', folder]);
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
