// The models and data that `compress` is measured on. Each has texts that the command never sees.
import fs from 'node:fs';
import { data, models } from 'sparsetorch';
import { command, dataFile } from './inputs.js';

const MINILM = 'sentence-transformers/all-MiniLM-L6-v2';
const MULTILINGUAL = 'sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2';

type Row = Record<string, unknown>;

/** A job for the command, and what to judge it on afterwards. */
export interface CompressJob {
  task: 'text-classification' | 'token-classification' | 'feature-extraction';
  /** Makes the model in a folder. */
  make(checkpoint: string, trainFile: string): void | Promise<void>;
  training: Row[];
  validation?: Row[];
  /** With labels for a classifier; for an embedder in pairs, with a score for each pair. */
  unseen: string[];
  expected?: unknown[];
  /** A text may have any number of labels. */
  hasLabelSets?: boolean;
  /** By language: sentences whose vectors are compared with the original's. */
  otherLanguages?: Record<string, string[]>;
}

const rowsOf = (file: string): Promise<Row[]> => data.readTable(dataFile(file));
const fromHub = (name: string) => async (checkpoint: string) =>
  fs.symlinkSync(await models.download(name), checkpoint);

function fineTuned(epochs: number, batch: number = 32): CompressJob['make'] {
  const flags = `--num-train-epochs ${epochs} --learning-rate 2e-4 --per-device-train-batch-size ${batch} --do-eval no --validation-split-percentage 0`;
  return (checkpoint, trainFile) =>
    command(
      'text-classification',
      '--model-name-or-path',
      MINILM,
      '--train-file',
      trainFile,
      '--output-dir',
      checkpoint,
      ...flags.split(' '),
    );
}

/** Of the rows that the model was not trained on, half are the command's validation file and half stay unseen. */
function classifier(make: CompressJob['make'], training: Row[], others: Row[]): CompressJob {
  const [validation, unseen] = [0, 1].map((half) => others.filter((_, at) => at % 2 === half));
  return {
    task: 'text-classification',
    make,
    training,
    validation,
    unseen: unseen.map(({ text }) => String(text)),
    expected: unseen.map(({ label }) => label),
  };
}

async function sst2(make: CompressJob['make']): Promise<CompressJob> {
  const [training, others] = await Promise.all(
    ['train', 'validation'].map((name) => rowsOf(`sst2/${name}.csv`)),
  );
  const plain = (rows: Row[]): Row[] =>
    rows.map(({ sentence, label }) => ({ text: sentence, label: Number(label) }));
  return classifier(make, plain(training), plain(others));
}

async function banking77(): Promise<CompressJob> {
  const rows = (await rowsOf('banking77/train.csv')).map(({ text, category }) => ({ text, label: category }));
  return classifier(
    fineTuned(3),
    rows.filter((_, at) => at % 4 !== 0),
    rows.filter((_, at) => at % 4 === 0),
  );
}

async function nlupp(): Promise<CompressJob> {
  const [training, others] = await Promise.all(
    ['train', 'validation'].map(async (name) =>
      (await rowsOf(`nlupp/${name}.jsonl`)).map(({ text, labels }) => ({ text, label: labels })),
    ),
  );
  return { ...classifier(fineTuned(12, 16), training, others), hasLabelSets: true };
}

async function stsb(model: string): Promise<CompressJob> {
  const [training, unseen] = await Promise.all(
    ['train', 'validation'].map(async (name) =>
      (await rowsOf(`stsb/${name}.csv`)).map(Object.values<unknown>),
    ),
  );
  const textsOf = (rows: unknown[][]): string[] => rows.flatMap((cells) => cells.slice(0, 2).map(String));
  return {
    task: 'feature-extraction',
    make: fromHub(model),
    training: textsOf(training).map((text) => ({ text })),
    unseen: textsOf(unseen),
    expected: unseen.map((cells) => Number(cells[2])),
  };
}

/** By language. They are others than those that `compress` carries. */
export function foreignSentences(): Record<string, string[]> {
  const file = fs.readFileSync('bench/other-languages.json', 'utf8');
  return (JSON.parse(file) as { sentences: Record<string, string[]> }).sentences;
}

/** The command is given English alone. */
async function multilingual(): Promise<CompressJob> {
  return { ...(await stsb(MULTILINGUAL)), otherLanguages: foreignSentences() };
}

/** Wikipedia's sentences, which have many names. */
function entities(): CompressJob {
  const sentences = fs.readFileSync(dataFile('wikitext2/validation.txt'), 'utf8').split(/(?<= \.) |\n/);
  const texts = sentences
    .map((text) => text.replace(/<unk> ?|@/g, '').trim())
    .filter((text) => text.length > 30 && !text.startsWith('='));
  const isUnseen = (at: number): boolean => Math.floor(at / 50) % 8 === 0;
  return {
    task: 'token-classification',
    make: fromHub('dslim/bert-base-NER'),
    training: texts.filter((_, at) => !isUnseen(at)).map((text) => ({ text })),
    unseen: texts.filter((_, at) => isUnseen(at)),
  };
}

/** A workload, and what `compress` is asked for on it. */
export interface CompressCase {
  title: string;
  time: string;
  keeps: number[];
  /** Model2Vec's classifier is measured too. */
  hasStaticPeer?: boolean;
  job: () => CompressJob | Promise<CompressJob>;
}

/** By their names on the command line. */
export const COMPRESS_CASES: Record<string, CompressCase> = {
  banking77: {
    title: 'MiniLM, Banking77',
    time: '12m',
    keeps: [0.99, 0.97],
    hasStaticPeer: true,
    job: banking77,
  },
  nlupp: { title: 'MiniLM, NLU++', time: '8m', keeps: [0.98], hasStaticPeer: true, job: nlupp },
  distilbert: {
    title: 'DistilBERT, SST-2',
    time: '12m',
    keeps: [0.99],
    hasStaticPeer: true,
    job: () => sst2(fromHub('distilbert/distilbert-base-uncased-finetuned-sst-2-english')),
  },
  stsb: { title: 'MiniLM embedder, STS-B', time: '12m', keeps: [0.99], job: () => stsb(MINILM) },
  entities: { title: 'bert-base-NER, WikiText', time: '12m', keeps: [0.97], job: entities },
  multilingual: { title: 'Multilingual MiniLM, STS-B', time: '6m', keeps: [0.99], job: multilingual },
};
