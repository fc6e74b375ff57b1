// A reranker's speed on lists of documents, beside ONNX Runtime's.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';
import { getNumThreads, models } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import type { Corpus } from './corpora.js';
import type { Turns } from './figures.js';
import { startPeer } from './python-peers.js';
import { inProcess, lazily, timeInTurns } from './turns.js';

/** The model that is compressed. */
export const RERANKER = 'cross-encoder/ms-marco-MiniLM-L6-v2';

const LIST_LENGTH = 30;
const LISTS = 2;
const LEAST_CORRELATION = 0.7;

function correlationOf(a: number[], b: number[]): number {
  const mean = (values: number[]): number => values.reduce((total, value) => total + value) / values.length;
  const covariance = (x: number[], y: number[]): number =>
    mean(x.map((value, at) => value * y[at])) - mean(x) * mean(y);
  return covariance(a, b) / Math.sqrt(covariance(a, a) * covariance(b, b));
}

/** Our turns, and the peer's. */
export async function timeReranker(python: string, corpus: Corpus, modelPath: string): Promise<Turns[]> {
  const folder = path.join(corpus.folder, 'reranker');
  fs.mkdirSync(folder, { recursive: true });
  const checkpoint = path.join(folder, 'checkpoint');
  if (!fs.existsSync(checkpoint)) fs.symlinkSync(await models.download(RERANKER), checkpoint);
  const lists = corpus.queries
    .slice(0, LISTS)
    .map((query, at) => ({
      query,
      documents: corpus.passages.slice(at * LIST_LENGTH, (at + 1) * LIST_LENGTH),
    }));
  fs.writeFileSync(path.join(folder, 'lists.json'), JSON.stringify(lists));

  const pipeline = await Pipeline.create({ task: 'text-ranking', modelPath, threads: getNumThreads() });
  const score = async (): Promise<number[]> => {
    const scores: number[] = [];
    for (const list of lists) {
      const ranked = await pipeline.predict(list, { tooLong: 'cut' });
      scores.push(...ranked.sort((a, b) => a.index - b.index).map((document) => document.score));
    }
    return scores;
  };
  const peer = lazily(() => startPeer(python, 'reranking.onnxruntime', folder, 1));
  const turns = await timeInTurns([inProcess(score), peer]);
  const theirs = JSON.parse(fs.readFileSync(path.join(folder, 'scores.json'), 'utf8')) as number[];
  const correlation = correlationOf(await score(), theirs);
  assert(correlation > LEAST_CORRELATION, `The scores correlate by only ${correlation} with ONNX Runtime's.`);
  await pipeline.close();
  return turns;
}
