// What `compress` makes of MiniLM from a corpus alone, judged by the real queries that it never saw.
import fs from 'node:fs';
import path from 'node:path';
import { compress, type CompressReport, evaluate, getNumThreads } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { CORPORA, CORPORA_FOLDER, meanCosine, MINILM, openCorpus, peerOn } from './corpora.js';
import { percent, speedUp } from './figures.js';
import { dataFile } from './inputs.js';
import type { Setting, Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const GOALS = {
  '99': { keep: 0.99, only: undefined },
  '95': { keep: 0.95, only: undefined },
  queries: { keep: 0.98, only: 'queries' },
} as const;
const LEAST_COSINE = 0.8;

/** A result of an earlier run is measured again. Delete its folder for a new search. */
async function resultOf(name: string, outputDir: string, goal: keyof typeof GOALS): Promise<CompressReport> {
  const report = path.join(outputDir, 'report.json');
  if (fs.existsSync(report)) return JSON.parse(fs.readFileSync(report, 'utf8')) as CompressReport;
  const time = process.env.BENCH_TIME ?? '15m';
  return compress({ model: MINILM, data: dataFile(`${name}/corpus.jsonl`), ...GOALS[goal], time, outputDir });
}

async function measure(python: string, name: string, goal: keyof typeof GOALS): Promise<string[]> {
  const corpus = await openCorpus(name);
  const modelPath = path.join(corpus.folder, `compressed-${goal}`);
  const { keep, only, seconds, kept: printed, original, result } = await resultOf(name, modelPath, goal);
  const { kept = printed } = await evaluate({ model: modelPath, against: MINILM, data: dataFile(name) });
  const pipeline = await Pipeline.create({ task: 'feature-extraction', modelPath, threads: getNumThreads() });
  const embed = async (): Promise<Float32Array[]> => {
    const vectors = only ? [] : await pipeline.predict(corpus.passages, { tooLong: 'cut' });
    for (const query of only ? corpus.queries : []) vectors.push(await pipeline.predict(query));
    return vectors;
  };
  const peer = peerOn(python, corpus, 'onnxruntime', only ? 'single' : 'bulk');
  const [ours, theirs] = await timeInTurns([inProcess(embed), peer]);
  meanCosine(corpus, await embed(), LEAST_COSINE);
  await pipeline.close();
  return [
    `${name}, ${100 * keep}% in ${Math.round(seconds / 60)}m`,
    only ? 'Queries, one at a time' : 'Passages, in bulk',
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
