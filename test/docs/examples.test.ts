import fs from 'node:fs';
import path from 'node:path';
import { expect, test } from 'vitest';
import { node, root, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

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

test('sqlite-search.js', async () => {
  const file = writeFile('notes.txt', `${'a good film '.repeat(30)}\n${'who lives in paris '.repeat(30)}`);
  const { status, stdout } = await node([
    'examples/sqlite-search.js',
    tinyEncoder(),
    'who lives in paris',
    file,
  ]);
  expect(status).toBe(0);
  expect(stdout.split('\n')[0]).toMatch(/notes\.txt, from character \d+: [a-z ]*lives in paris/);
});
