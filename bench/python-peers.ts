import { execFileSync, spawn } from 'node:child_process';
import fs from 'node:fs';
import { createInterface } from 'node:readline';
import { getNumThreads } from 'sparsetorch';

/** BENCH_PYTHON, or an environment of our own with the peers in it. */
export function peerPython(): string {
  if (process.env.BENCH_PYTHON) return process.env.BENCH_PYTHON;
  const python = 'build/bench-python/bin/python';
  if (!fs.existsSync(python)) execFileSync('python3', ['-m', 'venv', 'build/bench-python']);
  console.error('Installing the peers');
  execFileSync(python, ['-m', 'pip', 'install', '--quiet', '-r', 'bench/requirements.txt'], {
    stdio: 'inherit',
  });
  // Without this package, OpenVINO sends nothing home.
  execFileSync(python, ['-m', 'pip', 'uninstall', '--quiet', '--yes', 'openvino-telemetry']);
  return python;
}

/** One peer, in a process of its own. `time` answers in seconds. */
export function startPeer(
  python: string,
  name: string,
  folder: string,
  calls: number,
): { time(): Promise<number>; stop(): void } {
  const child = spawn(python, ['bench/peer.py', name, String(getNumThreads()), String(calls)], {
    stdio: ['pipe', 'pipe', 'inherit'],
    // No peer may call home.
    env: {
      ...process.env,
      BENCH_FOLDER: folder,
      HF_HUB_OFFLINE: '1',
      NM_DISABLE_ANALYTICS: '1',
      NM_VERSION_CHECK: 'false',
    },
  });
  const answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  return {
    async time(): Promise<number> {
      child.stdin.write('\n');
      const answer = await answers.next();
      if (answer.done) throw new Error(`The peer ${name} failed.`);
      return Number(answer.value);
    },
    stop: () => void child.stdin.end(),
  };
}
