// npm run bench [-- NAME...]: each case beside its peer, with equal threads, in turns, by medians.
import { execFileSync, spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { getNumThreads } from 'sparsetorch';
import type { Case } from './case.js';
import { pruningCases } from './cases/pruning.js';
import { quantizationCases } from './cases/quantization.js';
import { trainingCases } from './cases/training.js';
import { benchOneshot } from './oneshot.js';

const GROUPS: Record<string, Case[]> = {
  pruning: pruningCases,
  quantization: quantizationCases,
  training: trainingCases,
};
/** Idle OpenMP threads spin for a while, and must not do so in the other side's turn. */
const SETTLE_MILLISECONDS = 50;

/** BENCH_PYTHON, or an environment of our own with the peers in it. */
function peerPython(): string {
  if (process.env.BENCH_PYTHON) return process.env.BENCH_PYTHON;
  const python = 'build/bench-python/bin/python';
  if (!fs.existsSync(python)) execFileSync('python3', ['-m', 'venv', 'build/bench-python']);
  console.error('Installing the peers');
  execFileSync(python, ['-m', 'pip', 'install', '--quiet', '-r', 'bench/requirements.txt'], {
    stdio: 'inherit',
  });
  return python;
}

function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

function duration(seconds: number): string {
  const [value, unit] = seconds < 1e-4 ? [seconds * 1e6, 'µs'] : [seconds * 1e3, 'ms'];
  return `${Number(value.toPrecision(3)).toLocaleString('en')} ${unit}`;
}

const python = peerPython();
const peer = spawn(python, ['bench/peer.py', String(getNumThreads())], {
  stdio: ['pipe', 'pipe', 'inherit'],
});
const answers = createInterface({ input: peer.stdout })[Symbol.asyncIterator]();

async function timePeer(request: string): Promise<number> {
  peer.stdin.write(`${request}\n`);
  const answer = await answers.next();
  if (answer.done) throw new Error(`The peer failed on ${request}.`);
  return Number(answer.value);
}

async function measure(group: string, bench: Case): Promise<[ours: number, theirs: number]> {
  const run = bench.prepare();
  const times: [number[], number[]] = [[], []];
  for (let turn = 0; turn <= (bench.repeats ?? 11); turn++) {
    await sleep(SETTLE_MILLISECONDS);
    const start = performance.now();
    run();
    times[0].push((performance.now() - start) / 1000);
    await sleep(SETTLE_MILLISECONDS);
    times[1].push(await timePeer(`${group} ${bench.name}`));
  }
  // The first turn warms both sides up.
  const [ours, theirs] = times.map((seconds) => median(seconds.slice(1)) / (bench.operations ?? 1));
  return [ours, theirs];
}

const wanted = process.argv.slice(2);
const isWanted = (group: string, name: string): boolean =>
  wanted.length === 0 || wanted.includes(group) || wanted.includes(name);
console.log(`${os.cpus()[0].model}, ${getNumThreads()} threads, Node ${process.versions.node}\n`);
console.log('| Work | Peer | Ours | Theirs | Speed-up | Goal |\n|---|---|--:|--:|--:|--:|');
for (const [group, cases] of Object.entries(GROUPS)) {
  for (const bench of cases) {
    if (!isWanted(group, bench.name)) continue;
    const [ours, theirs] = await measure(group, bench);
    const goal = `${bench.goal}x${theirs / ours < bench.goal ? ', missed' : ''}`;
    console.log(
      `| ${[bench.work, bench.peer, duration(ours), duration(theirs), `${(theirs / ours).toFixed(1)}x`, goal].join(' | ')} |`,
    );
  }
}
peer.stdin.end();
await benchOneshot(python, (name) => isWanted('oneshot', name));
