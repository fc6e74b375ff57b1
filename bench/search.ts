// What `compress` makes of MiniLM and its reranker from a corpus alone, judged by the real queries that it never saw.
import fs from 'node:fs';
import path from 'node:path';
import { compress, type CompressReport, evaluate, getNumThreads } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { CORPORA, CORPORA_FOLDER, type Corpus, meanCosine, MINILM, openCorpus, peerOn } from './corpora.js';
import { percent, speedUp, type Turns } from './figures.js';
import { dataFile } from './inputs.js';
import { RERANKER, timeReranker } from './reranking.js';
import type { Setting, Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const GOALS = {
  '99': { model: MINILM, keep: 0.99, only: undefined },
  '95': { model: MINILM, keep: 0.95, only: undefined },
  queries: { model: MINILM, keep: 0.98, only: 'queries' },
  reranker: { model: RERANKER, keep: 0.99, only: undefined },
} as const;
const WORK = {
  bulk: 'Passages, in bulk',
  queries: 'Queries, one at a time',
  reranker: 'Lists of 30, reranked',
};
const LEAST_COSINE = 0.8;

/** A result of an earlier run is measured again. Delete its folder for a new search. */
async function resultOf(name: string, outputDir: string, goal: keyof typeof GOALS): Promise<CompressReport> {
  const report = path.join(outputDir, 'report.json');
  if (fs.existsSync(report)) return JSON.parse(fs.readFileSync(report, 'utf8')) as CompressReport;
  const time = process.env.BENCH_TIME ?? '15m';
  return compress({ data: dataFile(`${name}/corpus.jsonl`), ...GOALS[goal], time, outputDir });
}

/** Our turns, and the peer's. */
async function timeEmbedder(
  python: string,
  corpus: Corpus,
  modelPath: string,
  isForQueries: boolean,
): Promise<Turns[]> {
  const pipeline = await Pipeline.create({ task: 'feature-extraction', modelPath, threads: getNumThreads() });
  const embed = async (): Promise<Float32Array[]> => {
    if (!isForQueries) return pipeline.predict(corpus.passages, { tooLong: 'cut' });
    const vectors: Float32Array[] = [];
    for (const query of corpus.queries) vectors.push(await pipeline.predict(query));
    return vectors;
  };
  const peer = peerOn(python, corpus, 'onnxruntime', isForQueries ? 'single' : 'bulk');
  const turns = await timeInTurns([inProcess(embed), peer]);
  meanCosine(corpus, await embed(), LEAST_COSINE);
  await pipeline.close();
  return turns;
}

async function measure(python: string, name: string, goal: keyof typeof GOALS): Promise<string[]> {
  const corpus = await openCorpus(name);
  const modelPath = path.join(corpus.folder, `compressed-${goal}`);
  const { keep, seconds, kept: printed, original, result } = await resultOf(name, modelPath, goal);
  const { kept = printed } = await evaluate({
    model: modelPath,
    against: GOALS[goal].model,
    data: dataFile(name),
  });
  const [ours, theirs] = await (goal === 'reranker'
    ? timeReranker(python, corpus, modelPath)
    : timeEmbedder(python, corpus, modelPath, goal === 'queries'));
  return [
    `${name}, ${100 * keep}% in ${Math.round(seconds / 60)}m`,
    WORK[goal === 'queries' || goal === 'reranker' ? goal : 'bulk'],
    percent(printed.share),
    `${percent(kept.share)} (${percent(kept.low)} to ${percent(kept.high)})`,
    speedUp(ours, theirs),
    `${(result.bytes / 1e6).toFixed(1)} MB, ${(original.bytes / result.bytes).toFixed(1)}x smaller`,
  ];
}

const CASES = CORPORA.flatMap((corpus) =>
  (Object.keys(GOALS) as (keyof typeof GOALS)[]).map((goal) => ({
    corpus,
    goal,
    name: `search-${corpus}-${goal}`,
  })),
);

/** BENCH_TIME, such as 5m, replaces each search's 15 minutes. */
export const searchTable: Table = {
  columns: ['Corpus and budget', 'Work', 'Printed:', 'Really kept:', 'Speed-up:', 'File:'],
  cases: CASES.map(({ name }) => name),
  needs: CORPORA_FOLDER,
  peers: ['onnxruntime'],
  async *rows({ python, isWanted }: Setting) {
    for (const { corpus, goal, name } of CASES) if (isWanted(name)) yield await measure(python, corpus, goal);
  },
};
