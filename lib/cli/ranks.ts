// `--nproc`: runs this very command again as several ranks on this machine.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import net from 'node:net';
import os from 'node:os';
import { InputError, warn } from '../common/errors.js';
import { worldSize } from '../distributed/environment.js';

const LOOPBACK = '127.0.0.1';
const MARK = 'SPARSETORCH_LAUNCHED';
/** For the others to notice a rank's end by themselves, and say so. */
const GRACE_MILLISECONDS = 10_000;

async function freePort(): Promise<number> {
  const server = net.createServer().listen(0, LOOPBACK);
  await once(server, 'listening');
  const { port } = server.address() as net.AddressInfo;
  await once(server.close(), 'close');
  return port;
}

async function launch(count: number): Promise<void> {
  const shared = {
    OMP_NUM_THREADS: String(Math.max(1, Math.floor(os.availableParallelism() / count))),
    ...process.env,
    [MARK]: '1',
    WORLD_SIZE: String(count),
    MASTER_ADDR: LOOPBACK,
    MASTER_PORT: String(await freePort()),
  };
  // In process groups of their own, so that Ctrl-C reaches each of them once, from here.
  const ranks = Array.from({ length: count }, (_, rank): ChildProcess =>
    spawn(process.execPath, [...process.execArgv, ...process.argv.slice(1)], {
      env: { ...shared, RANK: String(rank), LOCAL_RANK: String(rank) },
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      detached: true,
    }),
  );
  const signalAll = (signal: NodeJS.Signals): void => ranks.forEach((rank) => rank.kill(signal));
  for (const name of ['SIGINT', 'SIGTERM'] as const) process.on(name, signalAll);
  await Promise.all(
    ranks.map(async (child, rank) => {
      const [status, signal] = (await once(child, 'exit')) as [number | null, NodeJS.Signals];
      if (status === 0) return;
      if (status === null) warn(`rank ${rank} was ended by ${signal}.`);
      process.exitCode ||= status ?? 128 + os.constants.signals[signal];
      setTimeout(() => signalAll('SIGKILL'), GRACE_MILLISECONDS).unref();
    }),
  );
}

/** True in a rank that `--nproc` started. */
export function wasLaunched(): boolean {
  return Boolean(process.env[MARK]);
}

/** True if the ranks have done the work, and this process has nothing left to do. */
export async function ranAsRanks(count: number = 1): Promise<boolean> {
  if (wasLaunched()) {
    // A launcher that was killed takes its ranks with it.
    process.once('disconnect', () => process.exit(1)).channel?.unref();
    return false;
  }
  if (count === 1) return false;
  if (worldSize() > 1) {
    throw new InputError('WORLD_SIZE is set, so the ranks are started already. Leave --nproc out.');
  }
  await launch(count);
  return true;
}
