import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { node, root, scratch } from '../helpers.js';

test('custom-loop.js', async () => {
  expect(await node(['examples/custom-loop.js'])).toEqual({
    status: 0,
    signal: null,
    stderr: '',
    stdout: expect.stringMatching(/^accuracy 0\.[78]\d*, sparsity 0\.90/),
  });
});

test('torchscript.js', async () => {
  const cwd = scratch();
  expect(await node([path.join(root, 'examples/torchscript.js')], { cwd })).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('floatLayers: []'),
  });
  expect(fs.readdirSync(path.join(cwd, 'output'))).toEqual(['model.onnx', 'model.pt']);
});
