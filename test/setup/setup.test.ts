// Set-up against a loopback mirror with a stand-in wheel. Its empty headers fail the build that
// follows, which keeps these tests quick and shows that failure's message too.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { cli, cliJson, node, root, scratch, writeFile } from '../helpers.js';
import { zip } from '../zip.js';

const WHEEL = zip({
  'torch/include/ATen/ATen.h': '',
  'torch/lib/libtorch_cpu.so': 'x'.repeat(9999),
  'torch/nn.py': '',
});
const whole = (response) => response.end(WHEEL);

async function mirror(...answers) {
  const requests = [];
  const server = http.createServer((request, response) =>
    answers[Math.min(requests.push(request.url), answers.length) - 1](response),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const cache = scratch();
  const env = {
    LIBTORCH: '',
    LIBTORCH_USE_PYTORCH: '',
    PYTHON: path.join(cache, 'no-python'),
    SPARSETORCH_CACHE: cache,
    SPARSETORCH_LIBTORCH_MIRROR: `http://127.0.0.1:${server.address().port}/`,
    SPARSETORCH_LIBTORCH_SHA256: createHash('sha256').update(WHEEL).digest('hex'),
  };
  const cached = () =>
    fs
      .readdirSync(cache, { recursive: true })
      .filter((name) => /\.(h|so|py|whl)$/.test(name))
      .map((name) => path.basename(name))
      .sort();
  return { env, requests, cached };
}

const cutOff = (response) =>
  response
    .writeHead(200, { 'content-length': WHEEL.length })
    .write(WHEEL.subarray(0, 500), () => response.destroy());

test.each([
  ['a cut download', cutOff, 'cut off'],
  ['a wrong file', (response) => response.end('other'), 'checksum'],
  ['a missing file', (response) => response.writeHead(404).end(), 'answered 404'],
])('%s is explained and leaves the cache clean', async (_, answer, message) => {
  const { env, cached } = await mirror(answer);
  const { status, stderr } = await cli(['setup'], { env });
  expect([status, cached()]).toEqual([2, []]);
  expect(stderr).toContain(message);
});

test('after a kill in mid-download, two set-ups at once fetch once', async () => {
  let victim;
  const { env, requests, cached } = await mirror(
    (response) => response.write('PK', () => victim.kill('SIGKILL')),
    whole,
  );
  await cli(['setup'], { env, onStart: (child) => (victim = child) });
  const results = await Promise.all([cli(['setup'], { env }), cli(['setup'], { env })]);
  expect([requests.length, cached()]).toEqual([2, ['ATen.h', 'libtorch_cpu.so']]);
  for (const { stderr } of results)
    expect(stderr).toMatch(/Waiting for another[^]*did not build[^]*build\.log/);
});

test('pip comes before the download', async () => {
  const { env, requests, cached } = await mirror(whole);
  const script = `#!/bin/sh\nwhile [ $# -gt 0 ]; do [ "$1" = --dest ] && cp "${writeFile('torch.whl', WHEEL)}" "$2"; shift; done; echo pip`;
  const PYTHON = writeFile('python', script);
  fs.chmodSync(PYTHON, 0o755);
  await cli(['setup'], { env: { ...env, PYTHON } });
  expect([requests, cached()]).toEqual([[], ['ATen.h', 'libtorch_cpu.so']]);
});

test.each([
  [{ CXX: 'no-such-compiler' }, /found no C\+\+ compiler.*install/],
  [{ LIBTORCH: 'recipes' }, /LIBTORCH is recipes, which has no/],
  [{ LIBTORCH_USE_PYTORCH: '1' }, /has no torch package/],
])('%j is explained before any download', async (extra, message) => {
  const { env, requests } = await mirror(whole);
  const { status, stderr } = await cli(['setup'], { env: { ...env, ...extra } });
  expect([status, stderr, requests]).toEqual([2, expect.stringMatching(message), []]);
});

test('without the addon, the library and doctor name the command that mends it', async () => {
  const { env } = await mirror(whole);
  expect((await node(['-e', "require('sparsetorch').ones([1])"], { env })).stderr).toContain(
    'npx sparsetorch setup',
  );
  expect(await cli(['doctor'], { env })).toMatchObject({
    status: 1,
    stdout: expect.stringContaining('npx sparsetorch setup'),
  });
  expect(await cliJson(['doctor'])).toMatchObject({ ok: true });
});

test("stock pip is given PyTorch's index", async () => {
  const { env, requests, cached } = await mirror(whole);
  const copy = `while [ $# -gt 0 ]; do [ "$1" = --dest ] && cp "${writeFile('torch.whl', WHEEL)}" "$2"; shift; done`;
  const PYTHON = writeFile(
    'python',
    `#!/bin/sh\ncase "$*" in *--version) echo pip ;; *"--extra-index-url http://127"*) ${copy} ;; *) exit 1 ;; esac`,
  );
  fs.chmodSync(PYTHON, 0o755);
  await cli(['setup'], { env: { ...env, PYTHON } });
  expect([requests, cached()]).toEqual([[], ['ATen.h', 'libtorch_cpu.so']]);
});

test('a cut download is resumed', async () => {
  const rest = (response) =>
    response.req.headers.range === 'bytes=500-'
      ? response
          .writeHead(206, { 'content-range': `bytes 500-${WHEEL.length - 1}/${WHEEL.length}` })
          .end(WHEEL.subarray(500))
      : response.writeHead(400).end();
  const slowCut = (response) =>
    response
      .writeHead(200, { 'content-length': WHEEL.length })
      .write(WHEEL.subarray(0, 500), () => setTimeout(() => response.destroy(), 200));
  const { env, cached } = await mirror(slowCut, rest);
  await cli(['setup'], { env });
  expect(cached()).toEqual(['ATen.h', 'libtorch_cpu.so']);
});

test("a platform with no pinned checksum takes the index's", async () => {
  const name = 'torch-2.13.0%2Bcpu-cp311-cp311-manylinux_2_28_aarch64.whl';
  const page = (sum) => (response) => response.end(`<a href="/whl/cpu/${name}#sha256=${sum}">${name}</a>`);
  const asArm = writeFile('arm.cjs', "Object.defineProperty(process, 'arch', { value: 'arm64' });");
  for (const [sum, files] of [
    [createHash('sha256').update(WHEEL).digest('hex'), ['ATen.h', 'libtorch_cpu.so']],
    ['0'.repeat(64), []],
  ]) {
    const { env, requests, cached } = await mirror(page(sum), whole);
    await cli(['setup'], {
      env: { ...env, SPARSETORCH_LIBTORCH_SHA256: '', NODE_OPTIONS: `--require ${asArm}` },
    });
    expect([requests, cached()]).toEqual([['/torch/', `/${name}`], files]);
  }
});

test('on Windows, doctor and the commands say that compressing takes WSL', async () => {
  const asWindows = writeFile(
    'windows.mjs',
    `await import(${JSON.stringify(path.join(root, 'dist/index.js'))});
    Object.defineProperty(process, 'platform', { value: 'win32' });`,
  );
  const env = { NODE_OPTIONS: `--import ${asWindows}`, SPARSETORCH_BACKEND: 'wasm' };
  const limit = expect.stringMatching(/serving is native, but compressing and training take WSL/);
  expect(await cliJson(['doctor'], { env })).toMatchObject({ ok: true, limit });
  for (const args of [
    ['setup'],
    ['demo'],
    ['compress', 'model', '--data', 'texts.csv', '--output-dir', scratch()],
  ]) {
    expect(await cli(args, { env })).toMatchObject({ status: 2, stderr: limit });
  }
}, 600_000);
