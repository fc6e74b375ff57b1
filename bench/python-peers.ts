import { execFileSync, spawn } from 'node:child_process';
import fs from 'node:fs';
import { createInterface } from 'node:readline';
import { getNumThreads } from 'sparsetorch';
import type { Side } from './turns.js';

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

/** Our tensors' memory is reused, so a peer gets an allocator that does the same, as PyTorch's tuning guide advises. */
function cachingAllocator(): string {
  if (process.env.BENCH_ALLOCATOR) return process.env.BENCH_ALLOCATOR;
  const libraries = execFileSync('/sbin/ldconfig', ['-p'], { encoding: 'utf8' });
  const found = /\/\S*libtcmalloc\S*/.exec(libraries.replace(/.*debug.*/g, ''));
  if (!found) {
    throw new Error('The peers need tcmalloc: install libtcmalloc-minimal4, or set BENCH_ALLOCATOR.');
  }
  return found[0];
}

/** OpenVINO crashes under tcmalloc, so glibc's allocator is told to keep what is freed. */
const KEEPING_MALLOC = { MALLOC_MMAP_MAX_: '0', MALLOC_TRIM_THRESHOLD_: String(2 ** 33) };

/** The environment of a Python peer that is timed. */
export function peerEnvironment(name: string = ''): NodeJS.ProcessEnv {
  const isOpenVino = /openvino|nncf/.test(name);
  return {
    ...process.env,
    ...(isOpenVino ? KEEPING_MALLOC : { LD_PRELOAD: cachingAllocator(), TCMALLOC_RELEASE_RATE: '0' }),
    OMP_NUM_THREADS: String(getNumThreads()),
    // No peer may call home.
    HF_HUB_OFFLINE: '1',
    NM_DISABLE_ANALYTICS: '1',
    NM_VERSION_CHECK: 'false',
  };
}

/** One peer, in a process of its own. `time` answers in seconds. */
export function startPeer(python: string, name: string, folder: string, calls: number): Side {
  const child = spawn(python, ['bench/peer.py', name, String(getNumThreads()), String(calls)], {
    stdio: ['pipe', 'pipe', 'inherit'],
    env: { ...peerEnvironment(name), BENCH_FOLDER: folder },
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
