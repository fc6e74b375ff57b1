// Downloads against a loopback server that gives huggingface_hub what it needs, and no more.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';

import path from 'node:path';
import { models } from 'sparsetorch';
import { expect, onTestFinished, test, vi } from 'vitest';
import { cli, expectSameState, node, recipeOf, scratch, writeFile } from '../helpers.js';
import { tinyEncoder } from '../text-helpers.js';

const SHA = 'b'.repeat(40);
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

async function listen(handle) {
  const server = http.createServer(handle);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { server, url: `http://127.0.0.1:${server.address().port}` };
}

/** Files are served from a second origin, with no ETag. `send` may spoil a transfer. */
async function hub({ dataset = {}, hasApi = true, send = (response, bytes) => response.end(bytes) } = {}) {
  const folder = tinyEncoder();
  const model = Object.fromEntries(
    fs.readdirSync(folder).map((name) => [name, fs.readFileSync(path.join(folder, name))]),
  );
  const repos = { tiny: { ...model, 'pytorch_model.bin': 'unused' }, rows: dataset };
  const transfers = [];
  const tokens = [];
  const store = await listen((request, response) => {
    const [, repo, name] = /^\/(\w+)\/(.*)/.exec(decodeURIComponent(request.url));
    const from = Number(/\d+/.exec(request.headers.range ?? '0'));
    const bytes = Buffer.from(repos[repo][name]);
    transfers.push({ name, from, token: request.headers.authorization });
    const range = from > 0 ? { 'content-range': `bytes ${from}-${bytes.length - 1}/${bytes.length}` } : {};
    send(
      response.writeHead(from > 0 ? 206 : 200, { 'content-length': bytes.length - from, ...range }),
      bytes.subarray(from),
      name,
    );
  });
  const { url } = await listen((request, response) => {
    tokens.push(request.headers.authorization);
    if (request.url.includes('/old/'))
      return response.writeHead(307, { location: request.url.replace('/old/', '/acme/') }).end();
    const [, repo, action, name] =
      /acme\/(\w+)\/(revision|resolve)\/[^/]+\/?(.*)/.exec(decodeURIComponent(request.url)) ?? [];
    const siblings = Object.keys(repos[repo] ?? {}).map((rfilename) => ({ rfilename }));
    if (action === 'revision' && hasApi) return response.end(JSON.stringify({ sha: SHA, siblings }));
    const bytes = repos[repo]?.[name];
    if (bytes === undefined) return response.writeHead(404).end();
    const linked = {
      'x-linked-etag': `"${sha256(bytes)}"`,
      'x-linked-size': Buffer.byteLength(bytes),
      'x-repo-commit': SHA,
    };
    response.writeHead(302, { location: `${store.url}/${repo}/${name}`, ...linked }).end();
  });
  const home = scratch();
  const unset =
    'HF_HUB_CACHE HF_HUB_OFFLINE HF_TOKEN HTTP_PROXY http_proxy ALL_PROXY all_proxy NO_PROXY no_proxy https_proxy'.split(
      ' ',
    );
  for (const name of unset) vi.stubEnv(name, '');
  vi.stubEnv('HF_ENDPOINT', url);
  vi.stubEnv('HF_HOME', home);
  const weightTransfers = () =>
    transfers.filter(({ name }) => name === 'model.safetensors').map(({ from }) => from);
  return {
    folder,
    model,
    url,
    transfers,
    weightTransfers,
    tokens,
    cache: path.join(home, 'hub/models--acme--tiny'),
  };
}

test.each([true, false])(
  "fills Python's cache layout, and keeps the token from other hosts (API: %s)",
  async (hasApi) => {
    const { model, transfers, tokens, cache } = await hub({ hasApi });
    vi.stubEnv('HF_TOKEN_PATH', writeFile('token', 'secret\n'));
    const snapshot = await models.download('acme/tiny');
    expect(fs.readlinkSync(path.join(snapshot, 'config.json'))).toBe(
      `../../blobs/${sha256(model['config.json'])}`,
    );
    expect([snapshot, fs.readFileSync(path.join(cache, 'refs/main'), 'utf8')]).toEqual([
      path.join(cache, 'snapshots', SHA),
      SHA,
    ]);
    expect(transfers.map(({ name }) => name).sort()).toEqual(Object.keys(model));
    expect([new Set(tokens), new Set(transfers.map(({ token }) => token))]).toEqual([
      new Set(['Bearer secret']),
      new Set([undefined]),
    ]);
  },
);

test('takes what Python has cached, follows a renamed repository, and leaves weights out for a tokenizer', async () => {
  const { model, cache, weightTransfers } = await hub();
  expect(
    (await node(['-e', "require('sparsetorch').data.Tokenizer.fromPretrained('old/tiny')"])).status,
  ).toBe(0);
  writeFile(`blobs/${sha256(model['model.safetensors'])}`, model['model.safetensors'], cache);
  await models.download('acme/tiny');
  expect(weightTransfers()).toEqual([]);
});

test('a cut download resumes, in the same run and in the next', async () => {
  const lengths = [1000, 2000, 0];
  const send = (response, bytes, name) =>
    name === 'model.safetensors' && lengths.length > 0
      ? response.write(bytes.subarray(0, lengths.shift()), () => setTimeout(() => response.destroy(), 100))
      : response.end(bytes);
  const { folder, weightTransfers } = await hub({ send });
  await expect(models.download('acme/tiny')).rejects.toThrow(/stopped after 3000 of.*resume/);
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  await expect(models.download('acme/tiny')).rejects.toThrow("not in the hub's cache");
  vi.stubEnv('HF_HUB_OFFLINE', '');
  expectSameState(models.fromPretrained(await models.download('acme/tiny')), models.fromPretrained(folder));
  expect(weightTransfers()).toEqual([0, 1000, 3000, 3000]);
});

test('wrong bytes are refused, and two downloads at once fetch once', async () => {
  let spoils = true;
  const { weightTransfers } = await hub({
    send: (response, bytes, name) =>
      response.end(spoils && name === 'model.safetensors' ? Buffer.alloc(bytes.length) : bytes),
  });
  await expect(models.download('acme/tiny')).rejects.toThrow('checksum');
  spoils = false;
  await Promise.all([models.download('acme/tiny'), models.download('acme/tiny')]);
  expect(weightTransfers()).toEqual([0, 0]);
});

test('proxies are used, unless NO_PROXY names the host', async () => {
  const { url } = await hub();
  const asked = [];
  const proxy = await listen((request, response) => {
    asked.push(request.url);
    const forward = http.request(request.url, { method: request.method }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    request.pipe(forward);
  });
  proxy.server.on('connect', (request, socket) => {
    asked.push(`CONNECT ${request.url}`);
    socket.end('HTTP/1.1 403 Forbidden\r\n\r\n');
  });
  vi.stubEnv('HTTP_PROXY', proxy.url);
  await models.download('acme/tiny');
  expect(asked.splice(0)).toContain(`${url}/api/models/acme/tiny/revision/main`);
  vi.stubEnv('NO_PROXY', 'localhost,127.0.0.1');
  await models.download('acme/tiny');
  expect(asked).toEqual([]);

  vi.stubEnv('NO_PROXY', '');
  vi.stubEnv('HTTPS_PROXY', proxy.url);
  vi.stubEnv('HF_ENDPOINT', url.replace('http', 'https'));
  await expect(models.download('acme/other')).rejects.toThrow('cannot be reached');
  expect(asked).toEqual([`CONNECT ${new URL(url).host}`]);
});

const rows = (count) =>
  [
    'text,label',
    ...Array.from({ length: count }, (_, index) => `${'good '.repeat(index + 1)},${index % 2}`),
  ].join('\n');
const train = (...flags) =>
  cli([
    'text-classification',
    '--model_name_or_path',
    tinyEncoder(),
    '--dataset_name',
    'acme/rows',
    '--output_dir',
    scratch(),
    ...flags,
  ]);

test("a dataset's card decides which files make a configuration", async () => {
  const card = `---
configs:
- config_name: english
  data_files:
  - { split: train, path: data/en/part-* }
  - { split: validation, path: [data/en/held.csv] }
- { config_name: french, data_files: "data/fr/**" }
---`;
  await hub({
    dataset: {
      'README.md': card,
      'data/en/part-1.csv': rows(2),
      'data/en/part-2.csv': rows(4),
      'data/en/held.csv': rows(3),
      'data/fr/a.csv': rows(20),
    },
  });
  expect((await train('--dataset_config_name', 'english')).stderr).toMatch(
    /training +6 rows[^]*validation +3 rows/,
  );
  expect((await train('--dataset_config_name', 'french')).stderr).toMatch(/training +18 rows/);
  expect((await train('--dataset_config_name', 'german')).stderr).toMatch(
    /no configuration 'german'.*english, french/,
  );
  expect((await train()).stderr).toContain('--dataset-config-name: english, french');
});

test('files with no split in their names are train, and a few samples take one of them', async () => {
  const { transfers } = await hub({
    dataset: { 'data/0.csv': rows(4), 'data/1.csv': rows(4), 'data/2.csv': rows(4) },
  });
  const shards = () => transfers.map(({ name }) => name);
  const recipe = writeFile('r.yaml', recipeOf('QuantizationModifier {}'));
  const flags = [
    '--model',
    tinyEncoder('bert', { architectures: ['BertForSequenceClassification'] }),
    '--recipe',
    recipe,
    '--dataset',
    'acme/rows',
    '--num_calibration_samples',
    '2',
    '--output_dir',
    scratch(),
  ];
  expect(await cli(['oneshot', ...flags])).toMatchObject({
    status: 0,
    stderr: expect.stringContaining('2 rows of acme/rows (train)'),
  });
  expect([(await train('--max_train_samples', '2')).status, shards()]).toEqual([0, ['data/0.csv']]);
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expect((await train()).stderr).toContain("data/1.csv of 'acme/rows' is not in the hub's cache");
});
