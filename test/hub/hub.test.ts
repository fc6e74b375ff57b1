// The hub code against a loopback server that answers as the hub does.
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import path from 'node:path';
import { models } from 'sparsetorch';
import { expect, onTestFinished, test, vi } from 'vitest';
import { captureWarnings, cli, cliJson, expectSameState, scratch } from '../helpers.js';
import { textFixture, tinyEncoder } from '../text-helpers.js';

const SHA = 'a'.repeat(40);

/** `intercept` may answer a request itself, and then returns true. */
async function hub(intercept = () => false) {
  const folder = tinyEncoder();
  const parquet = fs.readFileSync(textFixture('sst2.parquet'));
  const repos = {
    'acme/tiny': {
      ...Object.fromEntries(
        fs.readdirSync(folder).map((name) => [name, fs.readFileSync(path.join(folder, name))]),
      ),
      'tf_model.h5': parquet,
    },
    'nyu-mll/glue': {
      'cola/train-00000-of-00001.parquet': 'x',
      'sst2/train-00000-of-00001.parquet': parquet,
      'sst2/validation-00000-of-00001.parquet': parquet,
    },
  };
  const requests = [];
  const server = http.createServer((request, response) => {
    const url = new URL(request.url, `http://${request.headers.host}`);
    requests.push(url.pathname);
    if (intercept(request, response)) return;
    const [, name, action, rest] =
      /([\w-]+\/[\w-]+)\/(revision|tree|resolve|blob)\/[^/]+\/?(.*)/.exec(url.pathname) ?? [];
    const json = (value, headers = {}) =>
      response.writeHead(200, { 'content-type': 'application/json', ...headers }).end(JSON.stringify(value));
    if (!repos[name]) return response.writeHead(404).end();
    if (action === 'revision') return json({ _id: '1', id: name, sha: SHA, lastModified: '2024-01-01' });
    if (action === 'resolve')
      return response.writeHead(302, { location: `/${name}/blob/${SHA}/${rest}` }).end();
    if (action === 'tree') {
      const [page, entries] = [Number(url.searchParams.get('page')), Object.entries(repos[name])];
      const next =
        2 * page + 2 < entries.length
          ? { link: `<${url.origin}${url.pathname}?page=${page + 1}>; rel="next"` }
          : {};
      return json(
        entries
          .slice(2 * page, 2 * page + 2)
          .map(([file, bytes]) => ({ type: 'file', path: file, size: bytes.length })),
        next,
      );
    }
    const bytes = Buffer.from(repos[name][rest]);
    const [from, to] = /(\d+)-(\d+)/
      .exec(request.headers.range ?? '')
      ?.slice(1)
      .map(Number) ?? [0, bytes.length - 1];
    response
      .writeHead(206, { etag: '"1"', 'content-range': `bytes ${from}-${to}/${bytes.length}` })
      .end(bytes.subarray(from, to + 1));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  const env = {
    HF_ENDPOINT: `http://127.0.0.1:${server.address().port}`,
    HF_HOME: scratch(),
    HF_HUB_CACHE: '',
    HF_HUB_OFFLINE: '',
    HF_TOKEN: '',
  };
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  return { folder, requests };
}

test('follows redirects and pages, takes only what it needs, and then works offline', async () => {
  const { folder, requests } = await hub();
  const snapshot = await models.download('acme/tiny');
  expect([fs.readdirSync(snapshot), snapshot]).toEqual([
    fs.readdirSync(folder),
    expect.stringContaining(`models--acme--tiny/snapshots/${SHA}`),
  ]);
  const count = requests.length;
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expectSameState(models.fromPretrained('acme/tiny'), models.fromPretrained(folder));
  expect(() => models.fromPretrained('acme/other')).toThrow("not in the hub's cache");
  expect(requests.length).toBe(count);
});

test('a command takes its model and a GLUE task from the hub', async () => {
  await hub();
  const output = scratch();
  expect(
    await cliJson([
      'text-classification',
      '--model_name_or_path',
      'acme/tiny',
      '--task_name',
      'sst2',
      '--output_dir',
      output,
    ]),
  ).toMatchObject({ finished: true, step: 3 });
  expect(models.fromPretrained(output).labels).toEqual(['negative', 'positive']);
});

test('401 asks for a token, and 404 for the name', async () => {
  await hub(
    (request, response) => request.headers.authorization !== 'Bearer secret' && response.writeHead(401).end(),
  );
  await expect(models.download('acme/tiny')).rejects.toThrow('set HF_TOKEN');
  vi.stubEnv('HF_TOKEN', 'secret');
  await expect(models.download('acme/tiny')).resolves.toContain(SHA);
  await expect(models.download('acme/typo')).rejects.toThrow('no such model (404)');
});

test('429 is retried, then explained; and the cache stands in', async () => {
  const warnings = captureWarnings();
  let refusals = Infinity;
  await hub((_, response) => refusals-- > 0 && response.writeHead(429, { 'retry-after': '0' }).end());
  await expect(models.download('acme/tiny')).rejects.toThrow('limiting requests');
  refusals = 3;
  const snapshot = await models.download('acme/tiny');
  refusals = Infinity;
  expect([await models.download('acme/tiny'), warnings]).toEqual([
    snapshot,
    [expect.stringContaining('cached')],
  ]);
});

test('a cut download is never taken for a file', async () => {
  let cuts = true;
  const isWeights = ({ url, headers }) => /blob.*safetensors/.test(url) && headers.range !== 'bytes=0-0';
  const { folder } = await hub((request, response) => cuts && isWeights(request) && response.end('half'));
  await expect(models.download('acme/tiny')).rejects.toThrow(/model.safetensors stopped after 4 of/);
  cuts = false;
  expectSameState(models.fromPretrained(await models.download('acme/tiny')), models.fromPretrained(folder));
});

test('a listing cannot name a file outside its folder', async () => {
  const entries = [{ type: 'file', path: 'sst2/../../../sst2/train-00000-of-00001.parquet', size: 1 }];
  await hub(
    (request, response) =>
      request.url.includes('glue/tree/') &&
      response.writeHead(200, { 'content-type': 'application/json' }).end(JSON.stringify(entries)),
  );
  const flags = ['--model_name_or_path', 'acme/tiny', '--task_name', 'sst2', '--output_dir', scratch()];
  expect(await cli(['text-classification', ...flags])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('outside its folder'),
  });
});

test.each([401, 503, 'nothing'])(
  'the cache answers after one request, when the hub answers %s',
  async (status) => {
    const warnings = captureWarnings();
    let isDown = false;
    const { requests } = await hub(
      (_, response) => isDown && (status === 'nothing' || response.writeHead(status).end()),
    );
    const snapshot = await models.download('acme/tiny');
    fs.rmSync(path.join(snapshot, '../../refs'), { recursive: true });
    isDown = true;
    requests.length = 0;
    expect([await models.download('acme/tiny'), requests.length, warnings]).toEqual([
      snapshot,
      1,
      [expect.stringContaining('cached')],
    ]);
  },
);

test('a reset and a rate limit are retried, and a revision can be pinned', async () => {
  const troubles = [
    (request) => request.socket.resetAndDestroy(),
    (_, response) => response.writeHead(429, { ratelimit: '"api";r=0;t=0' }).end(),
  ];
  const { requests } = await hub((...exchange) => troubles.shift()?.(...exchange));
  const snapshot = await models.download(`acme/tiny@${SHA}`);
  expect(requests.slice(0, 3)).toEqual(Array(3).fill(`/api/models/acme/tiny/revision/${SHA}`));
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expect(await models.download(`acme/tiny@${SHA}`)).toBe(snapshot);
  await expect(models.download('acme/tiny@v2')).rejects.toThrow("not in the hub's cache");
});

test('neither a withheld token nor a mistyped folder is sent', async () => {
  const sent = new Set();
  const { requests } = await hub((request) => void sent.add(request.headers.authorization));
  const cwd = scratch();
  fs.mkdirSync(path.join(cwd, 'private-model'));
  expect(await cli(['predict', '--model', 'privat-model', 'a'], { cwd })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('Check the path'),
  });
  expect(requests).toEqual([]);
  vi.stubEnv('HF_TOKEN', 'secret');
  vi.stubEnv('HF_HUB_DISABLE_IMPLICIT_TOKEN', '1');
  await models.download('acme/tiny');
  expect([...sent]).toEqual([undefined]);
});
