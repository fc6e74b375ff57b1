// The corpora that search is measured on, and MiniLM's peers on them.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';
import { data, models } from 'sparsetorch';
import { dataFile } from './inputs.js';
import { startPeer } from './python-peers.js';
import { lazily, type Side } from './turns.js';

/** The embedder that they are searched with. */
export const MINILM = 'sentence-transformers/all-MiniLM-L6-v2';

/** Folders of BENCH_DATA in BEIR's layout. */
export const CORPORA = (process.env.BENCH_CORPORA ?? 'cranfield,cosqa').split(',');

/** For a table's `needs`. */
export const CORPORA_FOLDER = {
  BENCH_DATA: "a folder with cranfield and cosqa, or those that BENCH_CORPORA names, in BEIR's layout",
};

const TIMED = 96;

/** A corpus's texts to time. The folder has them too, with all else that the peers need. */
export interface Corpus {
  folder: string;
  passages: string[];
  queries: string[];
}

/** Texts from all over the file. */
async function someTextsIn(file: string, offset: number): Promise<string[]> {
  const rows = (await data.readTable(dataFile(file))) as { title?: string; text: string }[];
  const step = Math.floor(rows.length / TIMED);
  const taken = rows.filter((_, at) => at % step === offset).slice(0, TIMED);
  return taken.map(({ title = '', text }) => `${title} ${text}`.trim());
}

/** Leaves the peers their files. */
export async function openCorpus(name: string): Promise<Corpus> {
  const folder = path.resolve('build/bench-passages', name);
  fs.mkdirSync(folder, { recursive: true });
  const checkpoint = path.join(folder, 'checkpoint');
  if (!fs.existsSync(checkpoint)) fs.symlinkSync(await models.download(MINILM), checkpoint);
  const texts = {
    bulk: await someTextsIn(`${name}/corpus.jsonl`, 0),
    calibration: await someTextsIn(`${name}/corpus.jsonl`, 1),
    single: await someTextsIn(`${name}/queries.jsonl`, 0),
  };
  for (const [work, list] of Object.entries(texts)) {
    fs.writeFileSync(path.join(folder, `${work}.json`), JSON.stringify(list));
  }
  return { folder, passages: texts.bulk, queries: texts.single };
}

/** ONNX Runtime is in fp32, and OpenVINO in int8. `bulk` is the passages, and `single` the queries one at a time. */
export const peerOn = (
  python: string,
  { folder }: Corpus,
  peer: 'onnxruntime' | 'openvino',
  work: 'bulk' | 'single',
): Side => lazily(() => startPeer(python, `passages.${peer}:${work}`, folder, 1));

/** Those of a peer's last work. */
export const vectorsOf = ({ folder }: Corpus, peer: string): number[][] =>
  JSON.parse(fs.readFileSync(path.join(folder, `vectors-${peer}.json`), 'utf8')) as number[][];

/** With the vectors of ONNX Runtime's last work. A run stops if it is below `least`. */
export function meanCosine(corpus: Corpus, vectors: ArrayLike<number>[], least: number): number {
  const exact = vectorsOf(corpus, 'onnxruntime');
  const cosines = exact.map((vector, row) =>
    vector.reduce((sum, value, at) => sum + value * vectors[row][at], 0),
  );
  const mean = cosines.reduce((a, b) => a + b) / cosines.length;
  assert(mean > least, `Some vectors have a mean cosine of only ${mean} with ONNX Runtime's.`);
  return mean;
}
