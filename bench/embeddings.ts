// all-MiniLM-L6-v2 in our runtime's int8, beside its quantized file in transformers.js, on STS-B's sentences.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { data, getNumThreads, metrics } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { type Side, timeInTurns } from './turns.js';

const MODEL = 'sentence-transformers/all-MiniLM-L6-v2';
const PEER_MODEL = 'Xenova/all-MiniLM-L6-v2';
const FOLDER = 'build/bench-embeddings';
const BATCH = 32;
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

async function openOurs(precision: 'fp32' | 'int8'): Promise<Embed> {
  const modelPath = path.join(FOLDER, precision);
  fs.rmSync(modelPath, { recursive: true, force: true });
  const flags = [
    '--format',
    'runtime',
    '--output-dir',
    modelPath,
    ...(precision === 'int8' ? ['--int8'] : []),
  ];
  execFileSync(process.execPath, ['dist/cli/main.js', 'export', MODEL, ...flags], {
    stdio: ['ignore', 2, 2],
  });
  const pipeline = await Pipeline.create({ task: 'feature-extraction', modelPath, threads: getNumThreads() });
  return (texts) => pipeline.predict(texts);
}

/** In batches sorted by length, which spare it most padding. */
async function openPeer(): Promise<Embed> {
  const library = (await import(PEER)) as PeerLibrary;
  const options = {
    dtype: 'q8',
    cache_dir: path.join(FOLDER, 'peer'),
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

function timed(embed: Embed, batches: string[][]): Side {
  return {
    async time() {
      const start = performance.now();
      for (const batch of batches) await embed(batch);
      return (performance.now() - start) / 1000;
    },
    stop: () => undefined,
  };
}

/** BENCH_STSB is STS-B's validation file: two sentences and a score in each row. */
export async function benchEmbeddings(): Promise<void> {
  const source = process.env.BENCH_STSB;
  if (!source) return console.error("Embeddings are left out: set BENCH_STSB to STS-B's validation file.");
  const rows = (await data.readTable(source)).map((row) => Object.values(row));
  const sentences = rows.flatMap((cells) => cells.slice(0, 2).map(String));
  const engines = {
    'Ours, fp32': await openOurs('fp32'),
    'Ours, int8': await openOurs('int8'),
    'transformers.js, q8': await openPeer(),
  };

  console.log('\n| MiniLM on STS-B | Spearman | Mean cosine to fp32 |\n|---|--:|--:|');
  let exact: ArrayLike<number>[] | undefined;
  for (const [name, embed] of Object.entries(engines)) {
    const vectors = await embed(sentences);
    const reference = exact ?? vectors;
    exact = reference;
    const spearman = metrics.spearman(
      rows.map((_, row) => dot(vectors[2 * row], vectors[2 * row + 1])),
      rows.map((cells) => Number(cells[2])),
    );
    const closeness =
      vectors.reduce((sum, vector, at) => sum + dot(vector, reference[at]), 0) / vectors.length;
    console.log(`| ${name} | ${spearman.toFixed(4)} | ${closeness.toFixed(4)} |`);
  }

  console.log('\n| Sentences a second | Ours, int8 | transformers.js, q8 | Speed-up |\n|---|--:|--:|--:|');
  const spread = (step: number): string[] => sentences.filter((_, at) => at % step === 0);
  for (const [work, batches] of Object.entries({
    'in bulk': [spread(3)],
    'one at a time': spread(10).map((text) => [text]),
  })) {
    const seconds = await timeInTurns(
      [engines['Ours, int8'], engines['transformers.js, q8']].map((embed) => timed(embed, batches)),
    );
    const [ours, theirs] = seconds.map((time) => batches.flat().length / time);
    console.log(`| ${work} | ${ours.toFixed(0)} | ${theirs.toFixed(0)} | ${(ours / theirs).toFixed(2)}x |`);
  }
}
