import { expect, test } from 'vitest';
import { cliJson, scratch } from './helpers.js';

test('the demo reaches 90% sparsity and 86% accuracy', async () => {
  const { dense, compressed } = await cliJson(['demo', '--output-dir', scratch()]);
  expect(compressed.sparsity).toBeGreaterThanOrEqual(0.9);
  expect(compressed.accuracy).toBeGreaterThanOrEqual(0.86);
  expect(dense.accuracy).toBeGreaterThanOrEqual(0.86);
});
