// Int8 MiniLM as a service, on STS-B's sentences: short calls beside a long one, and many clients over HTTP.
import assert from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import { data, getNumThreads } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { exportOurs } from './embeddings.js';
import { median, percent, quantile, rate, rounded, speedUp, speedUps } from './figures.js';
import { type Server, startServer } from './http.js';
import { DATA_FOLDER, dataFile } from './inputs.js';
import { overload } from './overload.js';
import type { Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const BULK_TEXTS = 5000;
const HTTP_TEXTS = 1500;
const CONNECTIONS = 32;
const PAUSES = [0, 20];
const LEAST_COSINE = 0.97;

type Embedder = Pipeline<'feature-extraction'>;

async function* besideBulk(pipeline: Embedder, sentences: string[]): AsyncIterable<string[]> {
  const texts = Array.from({ length: BULK_TEXTS }, (_, at) => sentences[at % sentences.length]);
  const latencies = PAUSES.map((): number[] => []);
  const withShortCalls = async (pause: number, own: number[]): Promise<void> => {
    const state = { isRunning: true };
    const bulk = pipeline.predict(texts).finally(() => Object.assign(state, { isRunning: false }));
    while (state.isRunning) {
      const start = performance.now();
      await pipeline.predict(sentences[own.length % sentences.length]);
      own.push(performance.now() - start);
      if (pause > 0) await sleep(pause);
    }
    await bulk;
  };
  const sides = [
    () => pipeline.predict(texts),
    ...PAUSES.map((pause, at) => () => withShortCalls(pause, latencies[at])),
  ];
  const [alone, ...beside] = await timeInTurns(sides.map(inProcess));
  for (const [at, pause] of PAUSES.entries()) {
    const figures = [0.5, 0.99].map((share) => rounded(quantile(latencies[at], share)));
    yield [
      `One sentence beside a call of 5,000, ${pause > 0 ? `${pause} ms after the last` : 'one after another'}`,
      `${figures[0]} ms; ${figures[1]} ms at the 99th percentile`,
      `The long call keeps ${percent(median(speedUps(beside[at], alone)))} of its speed`,
    ];
  }
}

async function embedOverHttp(server: Server, texts: string[]): Promise<Float32Array[]> {
  const vectors: Float32Array[] = [];
  let next = 0;
  const client = async (): Promise<void> => {
    for (let at = next++; at < texts.length; at = next++) {
      const answer = await server.embed(texts[at]);
      assert.equal(answer.status, 200);
      [vectors[at]] = answer.vectors;
    }
  };
  await Promise.all(Array.from({ length: CONNECTIONS }, client));
  return vectors;
}

async function* overHttp(pipeline: Embedder, modelPath: string, texts: string[]): AsyncIterable<string[]> {
  const threads = String(getNumThreads());
  const servers = [
    await startServer([
      'dist/cli/main.js',
      'serve',
      modelPath,
      '--port',
      '0',
      '--threads',
      threads,
      '--json',
    ]),
    await startServer(['build/bench/peer-server.js']),
  ];
  try {
    const sides = [
      () => pipeline.predict(texts),
      ...servers.map((server) => () => embedOverHttp(server, texts)),
    ];
    const [bulk, ours, theirs] = await timeInTurns(sides.map(inProcess));
    const exact = await pipeline.predict(texts.slice(0, 100));
    for (const server of servers) {
      const cosines = (await embedOverHttp(server, texts.slice(0, 100))).map((vector, row) =>
        vector.reduce((sum, value, at) => sum + value * exact[row][at], 0),
      );
      assert(median(cosines) > LEAST_COSINE, `A server's vectors have a cosine of only ${median(cosines)}.`);
    }
    const work = [`${CONNECTIONS} connections, one sentence each`, `${rate(texts.length, ours)} a second`];
    yield [...work, `${speedUp(ours, bulk)} of our bulk rate`];
    yield ['', '', `${speedUp(ours, theirs)} of the same route on transformers.js`];
  } finally {
    for (const server of servers) server.stop();
  }
}

/** BENCH_SECONDS replaces the overload's ten minutes. */
export const servingTable: Table = {
  columns: ['Work', 'Result', 'Beside it'],
  cases: ['fairness', 'http', 'overload'],
  needs: DATA_FOLDER,
  peers: [],
  async *rows({ isWanted }) {
    const pairs = await data.readTable(dataFile('stsb/validation.csv'));
    const sentences = pairs.flatMap((row) => Object.values(row).slice(0, 2).map(String));
    const spread = sentences.filter((_, at) => at % 2 === 0).slice(0, HTTP_TEXTS);
    const modelPath = exportOurs('int8');
    const pipeline = await Pipeline.create({
      task: 'feature-extraction',
      modelPath,
      threads: getNumThreads(),
    });
    if (isWanted('fairness')) yield* besideBulk(pipeline, sentences);
    if (isWanted('http')) yield* overHttp(pipeline, modelPath, spread);
    if (isWanted('overload')) yield* overload(modelPath, spread, await pipeline.predict(spread));
    await pipeline.close();
  },
};
