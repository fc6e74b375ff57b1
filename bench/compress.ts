// What `compress` makes of real models, beside ONNX Runtime, NNCF and Model2Vec, on texts that it never saw.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';
import { type CompressReport, data, getNumThreads, metrics } from 'sparsetorch';
import { Model, Pipeline } from 'sparsetorch/runtime';
import { drawChart, type Point } from './chart.js';
import { COMPRESS_CASES, type CompressJob } from './compress-cases.js';
import { median, percent, speedUp, speedUps, type Turns } from './figures.js';
import { command, DATA_FOLDER } from './inputs.js';
import { describeCpu } from './machine.js';
import { startPeer } from './python-peers.js';
import type { Setting, Table } from './table.js';
import { inProcess, lazily, timeInTurns } from './turns.js';

const FOLDER = 'build/bench-compress';
const PEERS = {
  'onnxruntime:fp32': 'ONNX Runtime, fp32',
  'onnxruntime:int8': 'ONNX Runtime, int8',
  'nncf:int8': 'OpenVINO, int8',
};
const STATIC_PEER = { 'model2vec:static': 'Model2Vec' };
/** A cascade's speed depends on which texts it passes on, so enough are timed for that to even out. */
const TIMED = { bulk: 512, single: 128 };
/** An engine that keeps less has not run this model on these texts. */
const LEAST_KEPT = 0.7;
const CHART = { caseName: 'stsb', file: 'docs/speed.svg' };

/** For each text: its class or classes, its tokens' classes, or its vector. */
type Answers = (number | number[])[];

const readJson = <Value>(file: string): Value => JSON.parse(fs.readFileSync(file, 'utf8')) as Value;
const argmax = (values: number[]): number => values.indexOf(Math.max(...values));

function writeRows(file: string, rows: object[]): string {
  fs.writeFileSync(file, rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
  return file;
}

const foreignTextsOf = ({ otherLanguages = {} }: CompressJob): string[] =>
  Object.values(otherLanguages).flat();

const dot = (a: number[], b: number[]): number => a.reduce((sum, value, at) => sum + value * b[at], 0);
const cosine = (a: number[], b: number[]): number => dot(a, b) / Math.sqrt(dot(a, a) * dot(b, b));

/** To the unseen texts, and then to those of other languages. */
async function ourAnswers(folder: string, job: CompressJob): Promise<Answers> {
  const { task, unseen, hasLabelSets } = job;
  const model = await Model.load(folder);
  const tokenizer = data.Tokenizer.fromPretrained(folder);
  const answers: Answers = [];
  for (const text of [...unseen, ...foreignTextsOf(job)]) {
    const ids = Int32Array.from(await tokenizer.encode(text, { maxLength: 256 }), ({ id }) => id);
    const [{ data: outputs, shape }] = Object.values(
      await model.run({ input_ids: { data: ids, shape: [1, ids.length] } }),
    );
    const values = Array.from(outputs, Number);
    const width = shape[shape.length - 1];
    const classes = Array.from({ length: values.length / width }, (_, row) =>
      argmax(values.slice(row * width, (row + 1) * width)),
    );
    const ofText = hasLabelSets ? values.flatMap((logit, at) => (logit > 0 ? at : [])) : classes[0];
    answers.push(
      { 'feature-extraction': values, 'text-classification': ofText, 'token-classification': classes }[task],
    );
  }
  await model.close();
  return answers;
}

/** Accuracy, F1 on labels, Spearman, or F1 on the original's entities among the words' first tokens. */
async function metricOf(
  answers: Answers,
  original: Answers,
  { task, unseen, expected = [], hasLabelSets }: CompressJob,
  checkpoint: string,
): Promise<number> {
  const names = readJson<{ id2label: Record<number, string> }>(path.join(checkpoint, 'config.json')).id2label;
  if (hasLabelSets) {
    const wanted = expected as string[][];
    const found = (answers as number[][]).map((own) => own.map((at) => names[at]));
    const hits = found.flatMap((own, at) => own.filter((name) => wanted[at].includes(name)));
    return (2 * hits.length) / (found.flat().length + wanted.flat().length);
  }
  if (task === 'text-classification') {
    return (
      answers.filter((answer, at) => answer === expected[at] || names[answer as number] === expected[at])
        .length / answers.length
    );
  }
  const rows = answers as number[][];
  if (task === 'feature-extraction') {
    const cosines = expected.map((_, pair) => cosine(rows[2 * pair], rows[2 * pair + 1]));
    return metrics.spearman(cosines, expected as number[]);
  }
  const tokenizer = data.Tokenizer.fromPretrained(checkpoint);
  const encoded = await Promise.all(unseen.map((text) => tokenizer.encode(text, { maxLength: 256 })));
  const startsWord = ({ id, sequence }: (typeof encoded)[0][0]): boolean =>
    sequence === 0 && !tokenizer.idToToken(id)?.startsWith('##');
  const tagsOf = (own: Answers): string[][] =>
    encoded.map((tokens, row) =>
      tokens.flatMap((token, at) => (startsWord(token) ? names[(own[row] as number[])[at]] : [])),
    );
  return metrics.entityScores(tagsOf(answers), tagsOf(original)).f1;
}

/** The mean cosine with the original's vectors, in the language where that is lowest. */
function lowestCosine(
  answers: Answers,
  original: Answers,
  { unseen, otherLanguages = {} }: CompressJob,
): number {
  let next = unseen.length;
  const means = Object.values(otherLanguages).map((texts) => {
    const places = texts.map(() => next++);
    return (
      places.reduce((sum, at) => sum + cosine(answers[at] as number[], original[at] as number[]), 0) /
      texts.length
    );
  });
  return Math.min(...means);
}

const folderBytes = (folder: string): number =>
  fs.readdirSync(folder).reduce((sum, name) => sum + fs.statSync(path.join(folder, name)).size, 0);

/** Such as `compress, 99% in 4m: a cascade`. */
function labelOf({ keep, seconds, tinyStudent, cascade }: CompressReport): string {
  const kind = cascade ? `a cascade that passes on ${Math.round(100 * cascade.passedOn)}%` : tinyStudent;
  return `compress, ${100 * keep}% in ${Math.round(seconds / 60)}m${kind ? `: ${kind}` : ''}`;
}

/** The peers' turns, and then each result's. */
async function timeAll(
  python: string,
  folder: string,
  peerNames: string[],
  results: string[],
  texts: string[],
  work: keyof typeof TIMED,
): Promise<Turns[]> {
  const batches = work === 'bulk' ? [texts] : texts.map((text) => [text]);
  const pipelines = await Promise.all(
    results.map((modelPath) => Pipeline.create({ modelPath, threads: getNumThreads() })),
  );
  const ours = pipelines.map((pipeline) =>
    inProcess(async () => {
      for (const batch of batches) await pipeline.predict(batch);
    }),
  );
  const peers = peerNames.map((peer) =>
    lazily(() => startPeer(python, `compressed.${peer}:${work}`, folder, 1)),
  );
  const turns = await timeInTurns([...peers, ...ours]);
  await Promise.all(pipelines.map((pipeline) => pipeline.close()));
  return turns;
}

/** A result of an earlier run is measured again. Delete its folder for a new search. */
async function search(folder: string, job: CompressJob, keep: number, time: string): Promise<string> {
  const checkpoint = path.join(folder, 'checkpoint');
  const result = path.join(folder, `keep-${keep}`);
  if (fs.existsSync(path.join(result, 'report.json'))) return result;
  fs.mkdirSync(folder, { recursive: true });
  const trainFile = writeRows(path.join(folder, 'train.jsonl'), job.training);
  if (!fs.existsSync(checkpoint)) await job.make(checkpoint, trainFile);
  const flags = ['--data', trainFile, '--keep', String(keep), '--time', time, '--output-dir', result];
  if (job.validation) {
    flags.push('--validation-file', writeRows(path.join(folder, 'validation.jsonl'), job.validation));
  }
  command('compress', checkpoint, ...flags);
  return result;
}

/** A case's results, one for each of its budgets. */
export async function resultsOf(name: string, job: CompressJob): Promise<string[]> {
  const { keeps, time } = COMPRESS_CASES[name];
  const results: string[] = [];
  for (const keep of keeps) {
    results.push(await search(path.resolve(FOLDER, name), job, keep, process.env.BENCH_TIME ?? time));
  }
  return results;
}

/** Writes the peers' job, and returns the texts to time. */
function leaveJob(folder: string, job: CompressJob, keep: number): Record<keyof typeof TIMED, string[]> {
  const { task, unseen, training, hasLabelSets } = job;
  const spread = (count: number): string[] =>
    unseen.filter((_, at) => at % Math.max(1, Math.floor(unseen.length / count)) === 0).slice(0, count);
  const timed = { bulk: spread(TIMED.bulk), single: spread(TIMED.single) };
  const calibration = training.filter((_, at) => at % 50 === 0).map(({ text }) => text);
  fs.writeFileSync(
    path.join(folder, 'job.json'),
    JSON.stringify({ task, keep, unseen, hasLabelSets, foreign: foreignTextsOf(job), calibration, ...timed }),
  );
  return timed;
}

async function* measureCase(python: string, name: string): AsyncIterable<string[]> {
  const { title, keeps, hasStaticPeer } = COMPRESS_CASES[name];
  const peers: Record<string, string> = { ...PEERS, ...(hasStaticPeer && STATIC_PEER) };
  const job = await COMPRESS_CASES[name].job();
  const folder = path.resolve(FOLDER, name);
  const results = await resultsOf(name, job);
  const reports = results.map((result) => readJson<CompressReport>(path.join(result, 'report.json')));

  const loosest = Math.min(...keeps);
  const timed = leaveJob(folder, job, loosest);
  const bulk = await timeAll(python, folder, Object.keys(peers), results, timed.bulk, 'bulk');
  const single = await timeAll(python, folder, Object.keys(peers), results, timed.single, 'single');
  const answers = Object.keys(peers).map((peer) =>
    readJson<Answers>(path.join(folder, `answers-${peer.replace(':', '-')}.json`)),
  );
  for (const result of results) answers.push(await ourAnswers(result, job));
  const checkpoint = path.join(folder, 'checkpoint');
  const scores = await Promise.all(answers.map((own) => metricOf(own, answers[0], job, checkpoint)));
  const bytes = [
    reports[0].original.bytes,
    ...['int8.onnx', `nncf-${loosest}.bin`].map((file) => fs.statSync(path.join(folder, file)).size),
    ...(hasStaticPeer ? [folderBytes(path.join(folder, 'model2vec'))] : []),
    ...reports.map(({ result }) => result.bytes),
  ];
  const engines = [...Object.values(peers), ...reports.map(labelOf)];

  const points: Point[] = [];
  for (const [at, label] of engines.entries()) {
    const kept = scores[at] / scores[0];
    assert(kept > LEAST_KEPT, `${label} keeps only ${percent(kept)} of the metric.`);
    points.push({
      label,
      kept,
      speed: median(speedUps(bulk[at], bulk[0])),
      isOurs: !Object.values(peers).includes(label),
    });
    const workload = `${title} (${job.unseen.length.toLocaleString('en')} texts)`;
    const gains = [
      speedUp(bulk[at], bulk[0]),
      speedUp(single[at], single[0]),
      `${(bytes[0] / bytes[at]).toFixed(1)}x`,
    ];
    const foreign = job.otherLanguages
      ? `; cosine ${lowestCosine(answers[at], answers[0], job).toFixed(3)}`
      : '';
    yield at === 0
      ? [workload, label, scores[at].toFixed(3), '', '', '', '']
      : ['', label, scores[at].toFixed(3), percent(kept) + foreign, ...gains];
  }
  if (name === CHART.caseName) {
    const subtitle = `Sentences that no engine was tuned on. ${describeCpu()}`;
    fs.writeFileSync(CHART.file, drawChart('all-MiniLM-L6-v2 on STS-B', subtitle, points));
  }
}

/** BENCH_TIME, such as 5m, replaces each case's own time. */
export const compressTable: Table = {
  columns: ['Model and data', 'Engine', 'Metric:', 'Kept:', 'In bulk:', 'One at a time:', 'Smaller:'],
  cases: Object.keys(COMPRESS_CASES),
  needs: DATA_FOLDER,
  peers: ['onnxruntime', 'openvino', 'nncf', 'model2vec'],
  async *rows({ python, isWanted }: Setting) {
    for (const name of Object.keys(COMPRESS_CASES).filter(isWanted)) yield* measureCase(python, name);
  },
};
