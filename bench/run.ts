// npm run bench [-- NAME...]: each case beside its peers, with equal threads, in turns, by medians.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

import { getNumThreads } from 'sparsetorch';
import type { Case, Peer } from './case.js';
import { inferenceCases } from './cases/inference.js';
import { peakCases } from './cases/peak.js';
import { pruningCases } from './cases/pruning.js';
import { quantizationCases } from './cases/quantization.js';
import { trainingCases } from './cases/training.js';
import { drawChart, type Row } from './chart.js';
import { benchCompress } from './compress.js';
import { benchEmbeddings } from './embeddings.js';
import { benchGguf } from './gguf.js';
import { benchImported } from './imported.js';
import { benchOneshot } from './oneshot.js';
import { peerPython, startPeer } from './python-peers.js';
import { benchRuntime } from './runtime.js';
import { benchSharing } from './sharing.js';
import { type Side, timeInTurns } from './turns.js';

const GROUPS: Record<string, Case[]> = {
  inference: inferenceCases,
  training: trainingCases,
  peak: peakCases,
  pruning: pruningCases,
  quantization: quantizationCases,
};

const python = peerPython();
const neuralMagicPython = process.env.BENCH_NEURAL_MAGIC_PYTHON;

function duration(seconds: number): string {
  const [value, unit] = seconds < 1e-4 ? [seconds * 1e6, 'µs'] : [seconds * 1e3, 'ms'];
  return `${Number(value.toPrecision(3)).toLocaleString('en')} ${unit}`;
}

function inProcess(run: () => void, calls: number): Side {
  return {
    time(): Promise<number> {
      const start = performance.now();
      for (let call = 0; call < calls; call++) run();
      return Promise.resolve((performance.now() - start) / 1000);
    },
    stop: () => undefined,
  };
}

/** Our seconds for one operation, then each peer's. */
async function measure(bench: Case, peers: Peer[]): Promise<number[]> {
  const { calls = 1, operations = 1, repeats = 11 } = bench;
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bench-'));
  const ours = await bench.prepare(folder);
  const sides = [
    typeof ours === 'string' ? startPeer(python, ours, folder, calls) : inProcess(ours, calls),
    ...peers.map(({ run, neuralMagic }) =>
      typeof run === 'string'
        ? startPeer((neuralMagic && neuralMagicPython) || python, run, folder, calls)
        : inProcess(run(), calls),
    ),
  ];
  const times = await timeInTurns(sides, repeats).finally(() => fs.rmSync(folder, { recursive: true }));
  return times.map((seconds) => seconds / calls / operations);
}

const wanted = process.argv.slice(2);
const isWanted = (group: string, name: string): boolean =>
  wanted.length === 0 || wanted.includes(group) || wanted.includes(name);
const headlines: Row[] = [];
console.log(`${os.cpus()[0].model}, ${getNumThreads()} threads, Node ${process.versions.node}\n`);
console.log('| Work | Ours | Peer | Theirs | Speed-up |\n|---|--:|---|--:|--:|');
for (const [group, cases] of Object.entries(GROUPS)) {
  for (const bench of cases.filter(({ name }) => isWanted(group, name))) {
    const peers = bench.peers.filter(({ neuralMagic }) => !neuralMagic || neuralMagicPython);
    const [ours, ...theirs] = await measure(bench, peers);
    peers.forEach(({ label, run }, index) => {
      const ratio = theirs[index] / ours;

      const own = index === 0 ? [bench.work, duration(ours)] : ['', ''];
      console.log(
        `| ${[...own, label, duration(theirs[index]), `${ratio.toFixed(ratio < 10 ? 2 : 0)}x`].join(' | ')} |`,
      );
      if (index === 0 && typeof run === 'string' && /inference|training/.test(group)) {
        headlines.push({ work: bench.work, peer: label, ratio });
      }
    });
  }
}
if (headlines.length > 0) fs.writeFileSync('build/speed.svg', drawChart(headlines));
await benchRuntime(python, (name) => isWanted('runtime', name));
if (isWanted('runtime', 'embeddings')) await benchEmbeddings();
if (isWanted('runtime', 'imported')) await benchImported(python);
await benchCompress(python, (name) => isWanted('compress', name));
if (isWanted('training', 'sharing')) await benchSharing();
await benchOneshot(python, (name) => isWanted('oneshot', name));
if (isWanted('oneshot', 'gguf')) await benchGguf(python);
