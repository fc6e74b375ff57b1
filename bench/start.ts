// What it takes a new process to give its first answer, with the runtime's own package.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { duration, median, percent } from './figures.js';
import { command, DATA_FOLDER } from './inputs.js';
import { classify, MODELS, open, prepare, readSplit, shareAlike } from './runtime.js';
import type { Table } from './table.js';

const PROJECT = path.resolve('build/bench-start');
const RUNS = 11;
const MULTILINGUAL = 'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2';

const PROGRAM = `const started = performance.now();
const { Pipeline } = await import('sparsetorch-runtime');
await (await Pipeline.create({ modelPath: process.argv[1] })).predict('A lovely town.');
const bytes = 1024 * process.resourceUsage().maxRSS;
console.log(JSON.stringify({ node: started / 1000, all: performance.now() / 1000, bytes }));`;

function installRuntime(): void {
  fs.rmSync(PROJECT, { recursive: true, force: true });
  const packing = ['scripts/pack-runtime.js', '--platforms', 'own', '--pack-destination', PROJECT];
  const tarball = execFileSync(process.execPath, packing, { encoding: 'utf8' }).trim();
  fs.writeFileSync(path.join(PROJECT, 'package.json'), '{ "private": true }');
  execFileSync('npm', ['install', '--offline', '--no-audit', '--no-fund', '--prefix', PROJECT, tarball]);
}

/** The time with its range, the part of it that is Node's own start, and the most memory. */
function coldStart(folder: string): string[] {
  // Through a shell, since a child that this large process starts by itself inherits its peak of memory.
  const args = [
    '-c',
    '"$@"; exit',
    'sh',
    process.execPath,
    '--input-type=module',
    '-e',
    PROGRAM,
    path.join(folder, 'runtime.safetensors'),
  ];
  // Node reads extra certificates as it starts, which can take longer than all that is measured.
  const { NODE_EXTRA_CA_CERTS: _, ...env } = process.env;
  const runs = Array.from({ length: RUNS }, () => {
    const printed = execFileSync('sh', args, { cwd: PROJECT, env, encoding: 'utf8' });
    return JSON.parse(printed) as { node: number; all: number; bytes: number };
  });
  const times = runs.map(({ all }) => all);
  const range = [Math.min(...times), Math.max(...times)].map((seconds) => Math.round(1000 * seconds));
  return [
    `${duration(times)} (${range.join('–')})`,
    duration(runs.map(({ node }) => node)),
    `${Math.round(median(runs.map(({ bytes }) => bytes)) / 1e6)} MB`,
  ];
}

async function* describeModels(): AsyncIterable<string[]> {
  installRuntime();
  const { sentences, labels } = await readSplit('validation');
  for (const name of Object.keys(MODELS)) {
    const folder = await prepare(name);
    for (const precision of ['fp32', 'int8']) {
      const pipeline = await open(folder, precision);
      const accuracy = shareAlike(await classify(pipeline, sentences, 'bulk'), labels);
      await pipeline.close();
      yield [`${name}, ${precision}`, percent(accuracy), ...coldStart(path.join(folder, precision))];
    }
  }
  const folder = path.join(PROJECT, 'multilingual');
  command('export', MULTILINGUAL, '--format', 'runtime', '--int8', '--output-dir', folder);
  yield ['Multilingual MiniLM embedder, int8', '', ...coldStart(folder)];
}

/** The runtime table's models: their accuracy, and what it takes to start them. */
export const startTable: Table = {
  columns: ['Model', 'Accuracy:', 'First answer after:', "Node's own start:", 'Peak memory:'],
  needs: DATA_FOLDER,
  peers: [],
  rows: describeModels,
};
