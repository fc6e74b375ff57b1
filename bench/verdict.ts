// Whether what `compress` prints for an embedder, from passages alone, is true of search with real queries.
import fs from 'node:fs';
import path from 'node:path';
import { compress, type CompressReport, data, evaluate } from 'sparsetorch';
import { CORPORA, CORPORA_FOLDER } from './corpora.js';
import { percent } from './figures.js';
import { dataFile } from './inputs.js';
import type { Setting, Table } from './table.js';

const FOLDER = path.resolve('build/bench-verdict');
/** Loose, so that there are bad candidates as well as good ones. */
const KEEP = 0.94;
/** Every candidate embeds the whole corpus, so the slow model's is cut. */
const MODELS = {
  MiniLM: { name: 'sentence-transformers/all-MiniLM-L6-v2', time: '3m', mostDocuments: Infinity },
  MPNet: { name: 'sentence-transformers/all-mpnet-base-v2', time: '5m', mostDocuments: 1500 },
};

const mean = (values: number[]): number => values.reduce((a, b) => a + b) / values.length;

/** A copy of a folder in BEIR's layout, with the documents that are judged and the first of the others. */
async function copyCorpus(source: string, target: string, mostDocuments: number): Promise<number> {
  fs.cpSync(source, target, { recursive: true });
  const judgements = await data.readTable(path.join(source, 'qrels/test.tsv'));
  const judged = new Set(judgements.map((row) => String(row['corpus-id'])));
  const documents = await data.readTable(path.join(source, 'corpus.jsonl'));
  let room = mostDocuments - judged.size;
  const kept = documents.filter(({ _id }) => judged.has(String(_id)) || room-- > 0);
  fs.rmSync(path.join(target, 'corpus.jsonl'));
  fs.writeFileSync(path.join(target, 'corpus.jsonl'), kept.map((row) => `${JSON.stringify(row)}\n`).join(''));
  return kept.length;
}

/** Each candidate's share of the original's nDCG@10, with the real queries. */
async function realShares({ candidates, outputDir }: CompressReport, corpus: string): Promise<number[]> {
  const values: number[] = [];
  for (const [at, { name, kept }] of candidates.entries()) {
    const { value } = await evaluate({ model: path.join(outputDir, 'candidates', String(at)), data: corpus });
    values.push(value);
    console.error(
      `${name}: printed ${percent(kept.share)}, real ${percent(value / values[0])} (nDCG@10 ${value.toFixed(4)})`,
    );
  }
  return values.map((value) => value / values[0]);
}

async function compare(label: keyof typeof MODELS, corpus: string): Promise<string[]> {
  const { name, time, mostDocuments } = MODELS[label];
  const folder = path.join(FOLDER, `${label}-${corpus}`);
  const copy = path.join(folder, 'data');
  fs.rmSync(folder, { recursive: true, force: true });
  const documents = await copyCorpus(dataFile(corpus), copy, mostDocuments);
  const report = await compress({
    model: name,
    data: path.join(copy, 'corpus.jsonl'),
    keep: KEEP,
    time,
    saveCandidates: true,
    outputDir: path.join(folder, 'result'),
  });
  const real = (await realShares(report, copy)).slice(1);
  const printed = report.candidates.slice(1).map(({ kept }) => kept);
  const shares = printed.map(({ share }) => share);
  const excess = 100 * (mean(shares) - mean(real));
  const held = printed.filter(({ low, high }, at) => low <= real[at] && real[at] <= high);
  return [
    `${label}, ${corpus}`,
    documents.toLocaleString('en'),
    String(real.length),
    ...[shares, real].map((own) => `${percent(mean(own))} (least ${percent(Math.min(...own))})`),
    `${excess < 0 ? '−' : '+'}${Math.abs(excess).toFixed(1)}`,
    `${held.length} of ${real.length}`,
  ];
}

const CASES = (Object.keys(MODELS) as (keyof typeof MODELS)[]).flatMap((label) =>
  CORPORA.map((corpus) => ({ label, corpus, name: `verdict-${label.toLowerCase()}-${corpus}` })),
);

/** The printed share beside the real one, over all candidates of a search. */
export const verdictTable: Table = {
  columns: [
    'Model and corpus',
    'Documents:',
    'Candidates:',
    'Printed, on average:',
    'Really kept:',
    'Points too high:',
    'Interval held:',
  ],
  cases: CASES.map(({ name }) => name),
  needs: CORPORA_FOLDER,
  peers: [],
  async *rows({ isWanted }: Setting) {
    for (const { label, corpus, name } of CASES) if (isWanted(name)) yield await compare(label, corpus);
  },
};
