// `serve` as a process, on the loopback address.
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { cli, scratch } from '../helpers.js';
import { installedProject } from '../hosts/project.js';
import { tinyEncoder } from '../text-helpers.js';
import { exported, startServer } from './helpers.js';

const BULK = JSON.stringify({ inputs: Array(2000).fill('a private film '.repeat(12)) });
const post = (url, body, init = {}) => fetch(`${url}/embed`, { method: 'POST', body, ...init });
const metricOf = async (url, name) =>
  Number(
    new RegExp(`^sparsetorch_${name}\\S* (.*)`, 'm').exec(await (await fetch(`${url}/metrics`)).text())[1],
  );

test("the runtime package's command cancels what a client drops, and drains on SIGTERM", async () => {
  const script = path.join(installedProject('own'), 'node_modules/.bin/sparsetorch-runtime');
  const server = await startServer([`mine=${await exported('slow')}`], { script });
  const { url } = server;
  expect([url, server.models]).toEqual([
    expect.stringMatching(/^http:\/\/127\.0\.0\.1:/),
    [{ name: 'mine', task: 'feature-extraction', backend: 'native' }],
  ]);
  const hangUp = new AbortController();
  const dropped = post(url, BULK, { signal: hangUp.signal }).catch(() => 'dropped');
  await expect.poll(() => metricOf(url, 'queue_calls'), { interval: 5 }).toBe(1);
  hangUp.abort();
  expect(await dropped).toBe('dropped');
  await expect.poll(() => metricOf(url, 'queue_calls')).toBe(0);
  expect(await metricOf(url, 'tokens_total')).toBeLessThan(2000 * 30);

  const accepted = post(url, BULK);
  await expect.poll(() => metricOf(url, 'queue_calls'), { interval: 5 }).toBe(1);
  server.child.kill('SIGTERM');
  expect(await (await accepted).json()).toHaveLength(2000);
  expect(await server.exited).toEqual([0, null]);
  expect(server.log).not.toContain('private');
}, 600_000);

test('a checkpoint is exported once, the key may be in the environment, and slow or huge requests are refused', async () => {
  const args = [tinyEncoder(), '--timeout-seconds', '1'];
  const env = { SPARSETORCH_API_KEY: 'key' };
  const first = await startServer(args, { env });
  const { url, log } = await startServer(args, { env });
  expect([first.log, log].map((own) => own.includes('Exporting'))).toEqual([true, false]);
  fs.rmSync(/^Exporting .* into (.*), once/m.exec(first.log)[1], { recursive: true });
  expect((await post(url, '{"inputs":"a"}')).status).toBe(401);
  expect((await post(url, '{"inputs":"a"}', { headers: { authorization: 'Bearer key' } })).status).toBe(200);

  const answerTo = async (sent) => {
    const socket = net.connect(Number(new URL(url).port), '127.0.0.1');
    socket.write(
      `POST /embed HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer key\r\nConnection: close\r\n${sent}`,
    );
    return (await text(socket)).split(' ')[1];
  };
  const starts = ['Content-Length: 99\r\n\r\n{', 'X-Slow', 'Content-Length: 9000000000\r\n\r\n'];
  expect(await Promise.all(starts.map(answerTo))).toEqual(['408', '408', '413']);
});

test('bad arguments are named', async () => {
  const taken = net.createServer().listen(0, '127.0.0.1');
  await once(taken, 'listening');
  const model = await exported('embedder');
  for (const [args, message] of [
    [[model, '--port', String(taken.address().port)], /another program has that port/],
    [[model, '--max-inputs', '0'], /--max-inputs must be a whole number from 1/],
    [[model, model], /Two models are called 'embedder'/],
    [[path.join(scratch(), 'none')], /There is no model at/],
  ]) {
    expect(await cli(['serve', ...args])).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(message),
    });
  }
  taken.close();
});
