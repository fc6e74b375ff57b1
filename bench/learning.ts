// What `learn` makes of real data with no flag but its time, on rows that it never saw.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { type Classification, data, evaluate, learn } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { MINILM } from './corpora.js';
import { percent } from './figures.js';
import { command, DATA_FOLDER, dataFile } from './inputs.js';
import type { Table } from './table.js';

const FOLDER = 'build/bench-learning';
const BINS = 10;

type Row = Record<string, unknown>;

/** `rival` makes another classifier of the same data, and says how it did. */
interface Job {
  data: string;
  labels?: string[];
  model?: string;
  unseen: string;
  /** Texts of other classes. */
  strangers?: string[];
  rival?(folder: string, python: string): string | Promise<string>;
}

function written(name: string, rows: Row[]): string {
  const file = path.join(FOLDER, `${name}.jsonl`);
  fs.writeFileSync(file, rows.map((row) => JSON.stringify(row)).join('\n'));
  return file;
}

/** In an order that has nothing to do with the file's, which is by class. */
async function tickets(): Promise<Row[]> {
  const rows = await data.readTable(dataFile('banking77/train.csv'));
  return rows
    .map((_, at) => rows[(at * 3821) % rows.length])
    .map(({ text, category }) => ({ text, label: category }));
}

async function allTickets(): Promise<Job> {
  const rows = await tickets();
  return {
    data: written('banking77', rows.slice(1500)),
    unseen: written('banking77-unseen', rows.slice(0, 1500)),
  };
}

/** Every fourth class, from the one at `first`. 500 of their rows stay unseen, and `choose` takes what is learnt from of the others. */
async function twentyClasses(
  name: string,
  choose: (rows: Row[]) => Row[],
  first: number = 0,
): Promise<Job & { names: string[] }> {
  const rows = await tickets();
  const all = [...new Set(rows.map(({ label }) => String(label)))].sort();
  const names = [...all.slice(first), ...all.slice(0, first)].filter((_, at) => at % 4 === 0);
  const isOwn = ({ label }: Row): boolean => names.includes(String(label));
  const own = rows.filter(isOwn);
  const strangers = rows
    .filter((row) => !isOwn(row))
    .slice(0, 1000)
    .map(({ text }) => String(text));
  return {
    names,
    strangers,
    data: written(name, choose(own.slice(500))),
    unseen: written(`${name}-unseen`, own.slice(0, 500)),
  };
}

const firstOfEachClass = (count: number, rows: Row[]): Row[] =>
  rows.filter(({ label }, at) => rows.slice(0, at).filter((other) => other.label === label).length < count);
const firstEight = (rows: Row[]): Row[] => firstOfEachClass(8, rows);

/** Beside the same rows with numbers for labels, which shows what the classes' names are worth. */
async function twoTickets(): Promise<Job> {
  const job = await twentyClasses('two', (rows) => firstOfEachClass(2, rows));
  const numbered = async (file: string): Promise<string> => {
    const rows = await data.readTable(file);
    const own = rows.map(({ text, label }) => ({ text, label: job.names.indexOf(String(label)) }));
    return written(`numbered-${path.parse(file).name}`, own);
  };
  const rival = async (outputDir: string): Promise<string> => {
    await learn({ data: await numbered(job.data), time: '1m', outputDir, overwriteOutputDir: true });
    const { value } = await evaluate({ model: outputDir, data: await numbered(job.unseen) });
    return `Classes as numbers: ${percent(value)}`;
  };
  return { ...job, rival };
}

async function fewTicketsOnMpnet(): Promise<Job> {
  return { ...(await twentyClasses('mpnet', firstEight)), model: 'sentence-transformers/all-mpnet-base-v2' };
}

async function fewTickets(): Promise<Job> {
  const job = await twentyClasses('few', firstEight);
  const rival = (_: string, python: string): string => {
    const args = ['bench/peers/few_shot.py', job.data, job.unseen];
    const printed = execFileSync(process.env.BENCH_SETFIT_PYTHON ?? python, args, { encoding: 'utf8' });
    const { accuracy, seconds } = JSON.parse(printed.trim().split('\n').at(-1) ?? '') as Record<
      string,
      number
    >;
    return `SetFit: ${percent(accuracy)} in ${Math.round(seconds)} s`;
  };
  return { ...job, rival };
}

async function namedTickets(): Promise<Job> {
  const job = await twentyClasses('names', (rows) => rows.map(({ text }) => ({ text })));
  return { ...job, labels: job.names };
}

/** Beside one of the training commands, with flags that were chosen for that data. */
function besideTraining(train: string, unseen: string, flags: string): Job {
  const job = { data: dataFile(train), unseen: dataFile(unseen) };
  const rival = async (folder: string): Promise<string> => {
    if (!fs.existsSync(path.join(folder, 'model.safetensors'))) {
      const [name, ...others] = flags.split(' ');
      command(
        name,
        '--data',
        job.data,
        '--output-dir',
        folder,
        '--validation-split-percentage',
        '0',
        ...others,
      );
    }
    return `Fine-tuning: ${percent((await evaluate({ model: folder, data: job.unseen })).value)}`;
  };
  return { ...job, rival };
}

const textFlags = (epochs: number, rate: string, batch: number): string =>
  `text-classification --model ${MINILM} --num-train-epochs ${epochs} --learning-rate ${rate} --per-device-train-batch-size ${batch}`;
const PHOTO_FLAGS =
  'image-classification --model timm/resnet18.a1_in1k --epochs 6 --batch-size 16 --lr 1.5e-3';

const CASES: Record<string, [title: string, time: string, job: () => Job | Promise<Job>]> = {
  banking77: ['Banking77', '5m', allTickets],
  twenty: ['20 of its classes', '2m', () => twentyClasses('twenty', (rows) => rows)],
  few: ['Those, with 8 examples each', '1m', fewTickets],
  few2: ['A second 20, with 8 each', '1m', () => twentyClasses('few2', firstEight, 1)],
  few3: ['A third 20, with 8 each', '1m', () => twentyClasses('few3', firstEight, 2)],
  few4: ['A fourth 20, with 8 each', '1m', () => twentyClasses('few4', firstEight, 3)],
  mpnet: ['The first 20, with 8 each, from MPNet', '1m', fewTicketsOnMpnet],
  two: ['The first 20, with 2 each', '1m', twoTickets],
  names: ['The first 20 names, and unlabelled texts', '1m', namedTickets],
  emotion: [
    'emotion',
    '10m',
    () => besideTraining('emotion/train.csv', 'emotion/validation.csv', textFlags(2, '1e-4', 16)),
  ],
  sst2: [
    'SST-2',
    '10m',
    () => besideTraining('sst2/train.csv', 'sst2/validation.csv', textFlags(1, '1e-4', 16)),
  ],
  nlupp: [
    'NLU++ (F1)',
    '10m',
    () => besideTraining('nlupp/train.jsonl', 'nlupp/validation.jsonl', textFlags(12, '2e-4', 16)),
  ],
  clothing: ['clothing', '10m', () => besideTraining('clothing/train', 'clothing/val', PHOTO_FLAGS)],
};

/** The shares of unseen rows and of strangers that are unsure, and the calibration error. */
async function certaintyOf(modelPath: string, { unseen, strangers }: Job): Promise<string[]> {
  if (!path.basename(unseen).endsWith('unseen.jsonl')) return ['', ''];
  const rows = await data.readTable(unseen);
  const pipeline = await Pipeline.create({ task: 'text-classification', modelPath });
  const answers = await pipeline.predict(rows.map(({ text }) => String(text)));
  const all = strangers ? [answers, await pipeline.predict(strangers)] : [answers];
  await pipeline.close();
  const unsureOf = (own: Classification[]): string =>
    percent(own.filter(({ unsure }) => unsure).length / own.length);
  const gaps = new Array<number>(BINS).fill(0);
  for (const [at, { label, score }] of answers.entries()) {
    gaps[Math.min(BINS - 1, Math.floor(BINS * score))] += score - Number(label === rows[at].label);
  }
  return [
    all.map(unsureOf).join('; '),
    (gaps.reduce((total, gap) => total + Math.abs(gap), 0) / rows.length).toFixed(3),
  ];
}

/** BENCH_TIME replaces the ten minutes of the last four rows. */
export const learningTable: Table = {
  columns: [
    'Data',
    'Time:',
    'Printed:',
    'On unseen rows:',
    'Beside it',
    'File:',
    'Unsure: its classes; others:',
    'Score error:',
  ],
  cases: Object.keys(CASES).map((name) => `learn-${name}`),
  needs: DATA_FOLDER,
  peers: [],
  async *rows({ python, isWanted }) {
    fs.mkdirSync(FOLDER, { recursive: true });
    for (const [name, [title, usualTime, makeJob]] of Object.entries(CASES)) {
      if (!isWanted(`learn-${name}`)) continue;
      const job = await makeJob();
      const outputDir = path.join(FOLDER, name);
      const time = usualTime === '10m' ? (process.env.BENCH_TIME ?? usualTime) : usualTime;
      const { seconds, quality, bytes } = await learn({
        data: job.data,
        labels: job.labels,
        model: job.model,
        time,
        outputDir,
        overwriteOutputDir: true,
      });
      const { value, low, high } = await evaluate({ model: outputDir, data: job.unseen });
      yield [
        title,
        `${Math.round(seconds)} s`,
        quality ? percent(quality.value) : 'unknown',
        `${percent(value)} (${percent(low)} to ${percent(high)})`,
        (await job.rival?.(`${outputDir}-rival`, python)) ?? '',
        `${(bytes / 1e6).toPrecision(3)} MB`,
        ...(await certaintyOf(outputDir, job)),
      ];
    }
  },
};
