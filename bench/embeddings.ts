// all-MiniLM-L6-v2 in our runtime's int8, beside its quantized file in transformers.js, on STS-B's sentences.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';
import { data, getNumThreads, metrics } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { rate, speedUp, type Turns } from './figures.js';
import { command, DATA_FOLDER, dataFile } from './inputs.js';
import type { Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const MODEL = 'sentence-transformers/all-MiniLM-L6-v2';
/** The same model, as transformers.js loads it. */
export const PEER_MODEL = 'Xenova/all-MiniLM-L6-v2';
const FOLDER = 'build/bench-embeddings';
/** Where `openPeer` leaves the peer's files. */
export const PEER_FOLDER = path.join(FOLDER, 'peer');
const BATCH = 32;
const LEAST_COSINE = 0.98;
/** Not a literal in the import, so that this compiles without the package's types. */
const PEER: string = '@huggingface/transformers';

type Embed = (texts: string[]) => Promise<ArrayLike<number>[]>;

interface PeerLibrary {
  pipeline(
    task: string,
    model: string,
    options: object,
  ): Promise<(texts: string[], options: object) => Promise<{ data: Float32Array; dims: number[] }>>;
}

/** Exports the model, and gives its folder. */
export function exportOurs(precision: 'fp32' | 'int8'): string {
  const modelPath = path.join(FOLDER, precision);
  fs.rmSync(modelPath, { recursive: true, force: true });
  const flags = [
    '--format',
    'runtime',
    '--output-dir',
    modelPath,
    ...(precision === 'int8' ? ['--int8'] : []),
  ];
  command('export', MODEL, ...flags);
  return modelPath;
}

async function openOurs(precision: 'fp32' | 'int8'): Promise<Embed> {
  const modelPath = exportOurs(precision);
  const pipeline = await Pipeline.create({ task: 'feature-extraction', modelPath, threads: getNumThreads() });
  return (texts) => pipeline.predict(texts);
}

/** In batches sorted by length, which spare it most padding. */
export async function openPeer(): Promise<Embed> {
  const library = (await import(PEER)) as PeerLibrary;
  const options = {
    dtype: 'q8',
    cache_dir: PEER_FOLDER,
    session_options: { intraOpNumThreads: getNumThreads() },
  };
  const extract = await library.pipeline('feature-extraction', PEER_MODEL, options);
  return async (texts) => {
    const order = [...texts.keys()].sort((a, b) => texts[a].length - texts[b].length);
    const vectors = new Array<Float32Array>(texts.length);
    for (let start = 0; start < order.length; start += BATCH) {
      const rows = order.slice(start, start + BATCH);
      const { data: values, dims } = await extract(
        rows.map((row) => texts[row]),
        { pooling: 'mean', normalize: true },
      );
      for (const [at, row] of rows.entries()) {
        vectors[row] = values.subarray(at * dims[1], (at + 1) * dims[1]);
      }
    }
    return vectors;
  };
}

const dot = (a: ArrayLike<number>, b: ArrayLike<number>): number =>
  Array.from(a).reduce((sum, value, at) => sum + value * b[at], 0);

function timeBatches(engines: Embed[], batches: string[][]): Promise<Turns[]> {
  const sides = engines.map((embed) =>
    inProcess(async () => {
      for (const batch of batches) await embed(batch);
    }),
  );
  return timeInTurns(sides);
}

async function* rows(): AsyncIterable<string[]> {
  const pairs = (await data.readTable(dataFile('stsb/validation.csv'))).map((row) => Object.values(row));
  const sentences = pairs.flatMap((cells) => cells.slice(0, 2).map(String));
  const engines = {
    'transformers.js, q8': await openPeer(),
    'Ours, fp32': await openOurs('fp32'),
    'Ours, int8': await openOurs('int8'),
  };
  const many = sentences.filter((_, at) => at % 3 === 0);
  const few = sentences.filter((_, at) => at % 10 === 0).map((text) => [text]);
  const bulk = await timeBatches(Object.values(engines), [many]);
  const single = await timeBatches(Object.values(engines), few);
  const exact = await engines['Ours, fp32'](sentences);

  for (const [at, [name, embed]] of Object.entries(engines).entries()) {
    const vectors = await embed(sentences);
    const spearman = metrics.spearman(
      pairs.map((_, pair) => dot(vectors[2 * pair], vectors[2 * pair + 1])),
      pairs.map((cells) => Number(cells[2])),
    );
    const cosine = vectors.reduce((sum, vector, row) => sum + dot(vector, exact[row]), 0) / vectors.length;
    assert(cosine > LEAST_COSINE, `${name} has a mean cosine of ${cosine} to float.`);
    const speeds = (count: number, turns: Turns[]): string[] => [
      rate(count, turns[at]),
      at === 0 ? '' : speedUp(turns[at], turns[0]),
    ];
    yield [
      name,
      ...speeds(many.length, bulk),
      ...speeds(few.length, single),
      spearman.toFixed(4),
      cosine.toFixed(3),
    ];
  }
}

/** What Node users run today. */
export const embeddingsTable: Table = {
  columns: [
    'Engine',
    'In bulk:',
    'Speed-up:',
    'One at a time:',
    'Speed-up:',
    'Spearman:',
    'Cosine to float:',
  ],
  needs: DATA_FOLDER,
  peers: [],
  rows,
};
