import { execFileSync, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import path from 'node:path';
import { tensor } from 'sparsetorch';
import { expect, onTestFinished, test } from 'vitest';
import { cli, cliJson, expectClose, node, program, root, sample, scratch } from '../helpers.js';

async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return String(port);
}

/** Starts both ranks. `each` gives one rank's own arguments, variables or wrapper. */
async function start(args, { env = {}, each = () => ({}) } = {}) {
  const shared = {
    WORLD_SIZE: '2',
    MASTER_ADDR: '127.0.0.1',
    MASTER_PORT: await freePort(),
    OMP_NUM_THREADS: '1',
    SPARSETORCH_TIMEOUT: '60',
    ...env,
  };
  return [0, 1].map((rank) => {
    const own = each(rank);
    const onStart = (child) => onTestFinished(() => void child.kill('SIGKILL'));
    return node([path.join(root, 'test/programs/ranks.js'), ...(own.args ?? args)], {
      env: { ...shared, RANK: String(rank) },
      wrapper: own.wrapper,
      onStart,
    });
  });
}

async function results(...args) {
  return (await Promise.all(await start(...args))).map(
    ({ status, stdout, stderr }) => (expect(status, stderr).toBe(0), JSON.parse(stdout)),
  );
}

async function expectOneProcessResult([first, second]) {
  const alone = await program('ranks.js', ['32', 'plain']);
  expect(second).toEqual({ ...first, logs: 0 });
  expect([first.step, first.logs]).toEqual([12, alone.logs]);
  expectClose(tensor(first.state), tensor(alone.state), 1e-5);
  expect(first.state.map((value) => value === 0)).toEqual(alone.state.map((value) => value === 0));
  expect(first.state.filter((value) => value === 0)).toHaveLength(0.7 * 480);
  for (const name of ['loss', 'ordered']) expect(first.metrics[name]).toBeCloseTo(alone.metrics[name], 3);
}

test('two ranks at batch 16 end where one process at batch 32 does', async () => {
  await expectOneProcessResult(await results(['16', 'plain']));
});

const canMakeNamespaces = spawnSync('sh', ['-c', 'ip -V && unshare --net true']).status === 0;

test.skipIf(!canMakeNamespaces)('and so they do across two network namespaces', async () => {
  const ip = (command) => execFileSync('ip', command.split(' '));
  const spaces = [0, 1].map((rank) => `sparsetorch-${process.pid}-${rank}`);
  for (const space of spaces) {
    ip(`netns add ${space}`);
    onTestFinished(() => void ip(`netns delete ${space}`));
  }
  ip(`link add link0 netns ${spaces[0]} type veth peer name link0 netns ${spaces[1]}`);
  spaces.forEach((space, rank) =>
    [`address add 192.0.2.${rank + 1}/24 dev link0`, 'link set link0 up', 'link set lo up'].forEach(
      (command) => ip(`-n ${space} ${command}`),
    ),
  );
  const each = (rank) => ({ wrapper: ['ip', 'netns', 'exec', spaces[rank]] });
  await expectOneProcessResult(await results(['16', 'plain'], { env: { MASTER_ADDR: '192.0.2.1' }, each }));
});

test("observers agree, one rank's stop stops both, and the run resumes exactly", async () => {
  const [unbroken, folder] = [await results(['16', 'stateful']), scratch()];
  expect(unbroken[1].state).toEqual(unbroken[0].state);
  const stopped = await results(['16', 'stateful', folder], { env: { STOP_EARLY: '1' } });
  expect([stopped.map(({ step }) => step), fs.readdirSync(folder)]).toEqual([
    [5, 5],
    ['checkpoint-3', 'checkpoint-5'],
  ]);
  for (const { state } of await results(['16', 'stateful', folder])) expect(state).toEqual(unbroken[0].state);
});

test.each(['SIGKILL', 'SIGSTOP'])('a rank that gets %s ends the other with a clear error', async (signal) => {
  const [survivor] = await start(['16', signal], { env: { SPARSETORCH_TIMEOUT: '8' } });
  expect(await survivor).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/Rank 0 of 2 lost another rank.*resume from the last checkpoint/),
  });
});

test('ranks that differ, a rank that never comes, and half an environment are explained', async () => {
  for (const { stderr } of await Promise.all(
    await start([], { each: (rank) => ({ args: [String(8 + rank), 'plain'] }) }),
  ))
    expect(stderr).toContain('Ranks 0 and 1 differ in their data or batch size');
  const train = (env) =>
    cli(['image-classification', '--dataset-path', sample, '--output-dir', scratch()], {
      env: { WORLD_SIZE: '2', RANK: '0', ...env },
    });
  expect(await train({ MASTER_ADDR: '' })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('MASTER_ADDR is not'),
  });
  expect(
    await train({ MASTER_ADDR: '127.0.0.1', MASTER_PORT: await freePort(), SPARSETORCH_TIMEOUT: '1' }),
  ).toMatchObject({ status: 2, stderr: expect.stringContaining('could not join the others') });
});

test('--nproc trains, stops on SIGTERM and resumes', async () => {
  const folder = scratch();
  const args = [
    'image-classification',
    '--dataset-path',
    sample,
    '--nproc',
    '2',
    '--epochs',
    '1',
    '--output-dir',
    folder,
  ];
  const onStart = (child) => child.stderr.once('data', () => setTimeout(() => child.kill('SIGTERM'), 100));
  expect(await cli(args, { onStart })).toMatchObject({
    status: 143,
    stdout: expect.stringMatching(/^Stopped at step \d+ of 40[^\n]*\n$/),
  });
  const result = await cliJson([...args, '--resume']);
  expect([result.step, result.accuracy > 0.6]).toEqual([40, true]);
});
