// Int8 MiniLM on real passages beside OpenVINO, and an exact search beside a plain loop.
import assert from 'node:assert';
import path from 'node:path';
import { getNumThreads, manualSeed, randn } from 'sparsetorch';
import { Pipeline, VectorIndex } from 'sparsetorch/runtime';
import { CORPORA, CORPORA_FOLDER, meanCosine, MINILM, openCorpus, peerOn, vectorsOf } from './corpora.js';
import { rate, speedUp } from './figures.js';
import { command } from './inputs.js';
import type { Setting, Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const AVX2_ALONE = { SPARSETORCH_KERNELS: 'avx2', ONEDNN_MAX_CPU_ISA: 'AVX2' };
const INDEX = { vectors: 100_000, width: 384, queries: 20, best: 10 };

async function* embedding(python: string, name: string, isAvx2: boolean): AsyncIterable<string[]> {
  const corpus = await openCorpus(name);
  const { passages } = corpus;
  const modelPath = path.join(corpus.folder, 'int8');
  command('export', MINILM, '--format', 'runtime', '--int8', '--output-dir', modelPath);
  if (isAvx2) Object.assign(process.env, AVX2_ALONE);
  const pipeline = await Pipeline.create({ task: 'feature-extraction', modelPath, threads: getNumThreads() });
  const embed = (): Promise<Float32Array[]> => pipeline.predict(passages, { tooLong: 'cut' });
  const peers = [peerOn(python, corpus, 'openvino', 'bulk'), peerOn(python, corpus, 'onnxruntime', 'bulk')];
  const [ours, openvino, onnxruntime] = await timeInTurns([inProcess(embed), ...peers]);
  for (const variable of Object.keys(AVX2_ALONE)) delete process.env[variable];
  const own = meanCosine(corpus, await embed(), 0.99).toFixed(3);
  const theirs = meanCosine(corpus, vectorsOf(corpus, 'openvino'), 0.5).toFixed(3);
  await pipeline.close();
  const count = passages.length;
  const work = `${name}${isAvx2 ? ', AVX2 alone' : ''}`;
  yield [
    work,
    rate(count, ours),
    'OpenVINO, int8',
    rate(count, openvino),
    speedUp(ours, openvino),
    `${own}; ${theirs}`,
  ];
  // Nothing holds ONNX Runtime to AVX2.
  if (!isAvx2) yield ['', '', 'ONNX Runtime, fp32', rate(count, onnxruntime), speedUp(ours, onnxruntime), ''];
}

function plainSearch(vectors: Float32Array[], query: Float32Array): number[] {
  const best: { index: number; score: number }[] = [];
  for (let index = 0; index < vectors.length; index++) {
    const vector = vectors[index];
    let score = 0;
    for (let at = 0; at < query.length; at++) score += query[at] * vector[at];
    if (best.length === INDEX.best && score <= best[INDEX.best - 1].score) continue;
    best.push({ index, score });
    best.sort((a, b) => b.score - a.score).splice(INDEX.best);
  }
  return best.map(({ index }) => index);
}

/** Both sides have the same whole numbers, so they must find the same vectors. */
async function searching(): Promise<string[]> {
  manualSeed(0);
  const { vectors: count, width } = INDEX;
  const values = randn([count, width]).mul(25).round().clamp(-128, 127).data() as Float32Array;
  const floats = Array.from({ length: count }, (_, row) => values.slice(row * width, (row + 1) * width));
  const bytes = floats.map((vector) => Int8Array.from(vector));
  const index = await VectorIndex.create(bytes, { precision: 'int8', threads: getNumThreads() });
  const ownFinds = async (): Promise<number[][]> => {
    const found: number[][] = [];
    for (const query of bytes.slice(0, INDEX.queries)) {
      found.push((await index.search(query)).map((own) => own.index));
    }
    return found;
  };
  const plainFinds = (): number[][] =>
    floats.slice(0, INDEX.queries).map((query) => plainSearch(floats, query));
  const [ours, plain] = await timeInTurns([inProcess(ownFinds), inProcess(plainFinds)]);
  assert.deepStrictEqual(await ownFinds(), plainFinds());
  await index.close();
  const work = `Top 10 of ${count.toLocaleString('en')} int8 vectors`;
  return [
    work,
    rate(INDEX.queries, ours),
    'A plain loop, on one thread',
    rate(INDEX.queries, plain),
    speedUp(ours, plain),
    '',
  ];
}

const CASES = [false, true].flatMap((isAvx2) =>
  CORPORA.map((corpus) => ({ corpus, isAvx2, name: `passages-${corpus}${isAvx2 ? '-avx2' : ''}` })),
);

/** Passages or queries a second. */
export const passagesTable: Table = {
  columns: ['Work', 'Ours:', 'Peer', 'Theirs:', 'Speed-up:', 'Cosine to float, ours; theirs:'],
  cases: [...CASES.map(({ name }) => name), 'top-10'],
  needs: CORPORA_FOLDER,
  peers: ['onnxruntime', 'openvino', 'nncf'],
  async *rows({ python, isWanted }: Setting) {
    for (const { corpus, isAvx2, name } of CASES) {
      if (isWanted(name)) yield* embedding(python, corpus, isAvx2);
    }
    if (isWanted('top-10')) yield await searching();
  },
};
