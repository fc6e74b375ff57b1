// The routes, mounted as the manual says. scripts/check-platforms.sh installs the hosts.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { createInterface } from 'node:readline';
import * as esbuild from 'esbuild';
import { Pipeline } from 'sparsetorch/runtime';
import { expect, onTestFinished, test } from 'vitest';
import { root, writeFile } from '../helpers.js';
import { installedProject } from '../hosts/project.js';

const MODEL = path.join(root, 'test/releases/0.3.0/skipping-served/runtime.safetensors');
const TEXT = 'a good film';
const tool = (name) => path.join(root, 'build/platforms/node_modules', name);
const project = () => installedProject('own');

const handlerOf = (source) => `import { Pipeline } from 'sparsetorch-runtime';
  import { createHandler } from 'sparsetorch-runtime/server';
  const handler = createHandler({ small: await Pipeline.create(${source}) }, { basePath: '/api', apiKey: 'key' });`;
const FROM_FILE = handlerOf(JSON.stringify({ modelPath: MODEL }));

/** The program's first line on descriptor `fd` is JSON with its port. */
async function expectServed(command, args, fd = 1) {
  const env = { ...process.env, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
  const child = spawn(command, args, { cwd: project(), env, stdio: ['ignore', 'pipe', 'inherit', 'pipe'] });
  onTestFinished(() => void child.kill());
  const [line] = await once(createInterface(child.stdio[fd]), 'line', {
    signal: AbortSignal.timeout(30_000),
  });
  const ask = (body, key = 'key') =>
    fetch(`http://127.0.0.1:${JSON.parse(line).port}/api/predict`, {
      method: 'POST',
      body,
      headers: { authorization: `Bearer ${key}` },
    });

  const pipeline = await Pipeline.create({ modelPath: MODEL });
  const { label, score } = await pipeline.predict(TEXT).finally(() => pipeline.close());
  const body = JSON.stringify({ inputs: TEXT });
  const answers = await Promise.all(Array.from({ length: 8 }, async () => (await ask(body)).json()));
  for (const [best] of answers) expect(best).toEqual({ label, score: expect.closeTo(score, 4) });
  expect((await ask(body, 'another')).status).toBe(401);
  expect((await ask('{')).status).toBe(400);
}

test('Bun', async () => {
  const program = `${FROM_FILE}
    console.log(JSON.stringify({ port: Bun.serve({ hostname: '127.0.0.1', port: 0, fetch: handler }).port }));`;
  await expectServed(tool('.bin/bun'), [writeFile('bun-server.js', program, project())]);
});

test('Deno', async () => {
  const program = `${FROM_FILE}
    Deno.serve({ hostname: '127.0.0.1', port: 0, onListen: (address) => console.log(JSON.stringify(address)) }, handler);`;
  await expectServed(tool('deno/deno'), [
    'run',
    '--allow-all',
    writeFile('deno-server.js', program, project()),
  ]);
});

test('Hono', async () => {
  const program = `${FROM_FILE}
    import { createRequire } from 'node:module';
    const require = createRequire(${JSON.stringify(path.join(root, 'package.json'))});
    const app = new (require('hono').Hono)();
    app.all('/api/*', (context) => handler(context.req.raw));
    require('@hono/node-server').serve({ hostname: '127.0.0.1', port: 0, fetch: app.fetch }, (address) => console.log(JSON.stringify(address)));`;
  await expectServed(process.execPath, [writeFile('hono-server.js', program, project())]);
});

test('workerd', async () => {
  fs.copyFileSync(MODEL, path.join(project(), 'small.safetensors'));
  const program = `import model from './small.safetensors';
    ${handlerOf('{ model }')}
    export default { fetch: handler };`;
  await esbuild.build({
    bundle: true,
    format: 'esm',
    conditions: ['workerd', 'worker', 'browser'],
    external: ['*.wasm', '*.safetensors'],
    entryPoints: [writeFile('routes.js', program, project())],
    outfile: path.join(project(), 'routes-bundle.js'),
  });
  const config = `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      services = [(name = "main", worker = (compatibilityDate = "2025-01-01", modules = [
        (name = "routes.js", esModule = embed "routes-bundle.js"),
        (name = "engine.wasm", wasm = embed "node_modules/sparsetorch-runtime/engine.wasm"),
        (name = "small.safetensors", data = embed "small.safetensors")]))],
      sockets = [(name = "http", address = "127.0.0.1:0", service = "main")]);`;
  const args = ['serve', writeFile('routes.capnp', config, project()), '--control-fd=3'];
  await expectServed(tool('@cloudflare/workerd-linux-64/bin/workerd'), args, 3);
});
