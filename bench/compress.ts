// What `compress` makes of real models, beside ONNX Runtime and NNCF, on texts that it never saw.
import fs from 'node:fs';
import path from 'node:path';
import { type CompressReport, data, getNumThreads, metrics } from 'sparsetorch';
import { Model, Pipeline } from 'sparsetorch/runtime';
import { COMPRESS_CASES, type CompressJob } from './compress-cases.js';
import { startPeer } from './python-peers.js';
import { command } from './runtime.js';
import { lazily, type Side, timeInTurns } from './turns.js';

const FOLDER = 'build/bench-compress';
const PEERS = {
  'onnxruntime:fp32': 'ONNX Runtime, fp32',
  'onnxruntime:int8': 'ONNX Runtime, int8',
  'nncf:int8': 'NNCF int8, OpenVINO',
};
const TIMED = { bulk: 256, single: 48 };
const TURNS = 3;

/** For each text: its class, its tokens' classes, or its vector. */
type Answers = (number | number[])[];

const readJson = <Value>(file: string): Value => JSON.parse(fs.readFileSync(file, 'utf8')) as Value;
const argmax = (values: number[]): number => values.indexOf(Math.max(...values));

function writeRows(file: string, rows: object[]): string {
  fs.writeFileSync(file, rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
  return file;
}

async function ourAnswers(folder: string, { task, unseen }: CompressJob): Promise<Answers> {
  const model = await Model.load(folder);
  const tokenizer = data.Tokenizer.fromPretrained(folder);
  const answers: Answers = [];
  for (const text of unseen) {
    const ids = Int32Array.from(await tokenizer.encode(text, { maxLength: 256 }), ({ id }) => id);
    const [{ data: outputs, shape }] = Object.values(
      await model.run({ input_ids: { data: ids, shape: [1, ids.length] } }),
    );
    const values = Array.from(outputs, Number);
    const width = shape[shape.length - 1];
    const classes = Array.from({ length: values.length / width }, (_, row) =>
      argmax(values.slice(row * width, (row + 1) * width)),
    );
    answers.push(
      { 'feature-extraction': values, 'text-classification': classes[0], 'token-classification': classes }[
        task
      ],
    );
  }
  await model.close();
  return answers;
}

/** Accuracy, Spearman, or F1 on the original's entities among the words' first tokens. */
async function metricOf(
  answers: Answers,
  original: Answers,
  { task, unseen, expected = [] }: CompressJob,
  checkpoint: string,
): Promise<number> {
  const names = readJson<{ id2label: Record<number, string> }>(path.join(checkpoint, 'config.json')).id2label;
  if (task === 'text-classification') {
    return (
      answers.filter((answer, at) => answer === expected[at] || names[answer as number] === expected[at])
        .length / answers.length
    );
  }
  const rows = answers as number[][];
  if (task === 'feature-extraction') {
    const cosines = expected.map((_, pair) =>
      rows[2 * pair].reduce((sum, value, at) => sum + value * rows[2 * pair + 1][at], 0),
    );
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

async function timeAll(
  python: string,
  folder: string,
  result: string,
  texts: string[],
  work: string,
): Promise<number[]> {
  const pipeline = await Pipeline.create({ modelPath: result, threads: getNumThreads() });
  const ours: Side = {
    async time() {
      const start = performance.now();
      for (const batch of work === 'bulk' ? [texts] : texts.map((text) => [text])) {
        await pipeline.predict(batch);
      }
      return (performance.now() - start) / 1000;
    },
    stop: () => void pipeline.close(),
  };
  const peers = Object.keys(PEERS).map((peer) =>
    lazily(() => startPeer(python, `compressed.${peer}:${work}`, folder, 1)),
  );
  return (await timeInTurns([...peers, ours], TURNS)).map((seconds) => texts.length / seconds);
}

async function benchCase(
  python: string,
  name: string,
  job: CompressJob,
  keep: number,
  time: string,
): Promise<void> {
  const folder = path.resolve(FOLDER, name.replace(/\W+/g, '-'));
  const [checkpoint, result] = ['checkpoint', `keep-${keep}`].map((part) => path.join(folder, part));
  fs.mkdirSync(folder, { recursive: true });
  const trainFile = writeRows(path.join(folder, 'train.jsonl'), job.training);
  if (!fs.existsSync(checkpoint)) await job.make(checkpoint, trainFile);
  const validation = job.validation
    ? ['--validation-file', writeRows(path.join(folder, 'validation.jsonl'), job.validation)]
    : [];
  // A result of an earlier run is measured again. Delete its folder for a new search.
  if (!fs.existsSync(path.join(result, 'report.json'))) {
    command(
      'compress',
      checkpoint,
      '--data',
      trainFile,
      ...validation,
      '--keep',
      String(keep),
      '--time',
      time,
      '--output-dir',
      result,
    );
  }
  const report = readJson<CompressReport>(path.join(result, 'report.json'));

  const spread = (count: number): string[] =>
    job.unseen.filter((_, at) => at % Math.floor(job.unseen.length / count) === 0).slice(0, count);
  const timed = { bulk: spread(TIMED.bulk), single: spread(TIMED.single) };
  const calibration = job.training.filter((_, at) => at % 50 === 0).map(({ text }) => text);
  fs.writeFileSync(
    path.join(folder, 'job.json'),
    JSON.stringify({ task: job.task, keep, unseen: job.unseen, calibration, ...timed }),
  );
  const bulk = await timeAll(python, folder, result, timed.bulk, 'bulk');
  const single = await timeAll(python, folder, result, timed.single, 'single');
  const answers = Object.keys(PEERS).map((peer) =>
    readJson<Answers>(path.join(folder, `answers-${peer.replace(':', '-')}.json`)),
  );
  answers.push(await ourAnswers(result, job));
  const scores = await Promise.all(answers.map((own) => metricOf(own, answers[0], job, checkpoint)));
  const bytes = [
    report.original.bytes,
    ...['int8.onnx', `nncf-${keep}.bin`].map((file) => fs.statSync(path.join(folder, file)).size),
    report.result.bytes,
  ];

  console.log(
    `\n| ${name}, ${job.unseen.length} unseen texts | Metric | Kept | In bulk | One at a time | Smaller |\n|---|--:|--:|--:|--:|--:|`,
  );
  for (const [at, engine] of [
    ...Object.values(PEERS),
    `compress, ${100 * keep}% in ${Math.round(report.seconds / 60)}m`,
  ].entries()) {
    const ratios = [bulk[at] / bulk[0], single[at] / single[0], bytes[0] / bytes[at]].map(
      (ratio) => `${ratio.toFixed(1)}x`,
    );
    console.log(
      `| ${[engine, scores[at].toFixed(4), `${((100 * scores[at]) / scores[0]).toFixed(1)}%`, ...ratios].join(' | ')} |`,
    );
  }
}

/** BENCH_DATA has the data sets' folders. BENCH_TIME, such as 5m, replaces each case's own time. */
export async function benchCompress(python: string, isWanted: (name: string) => boolean): Promise<void> {
  const root = process.env.BENCH_DATA;
  for (const [name, { time, keeps, job }] of Object.entries(COMPRESS_CASES)) {
    for (const keep of keeps.filter((share) => isWanted(`${name}, ${100 * share}%`))) {
      if (!root) {
        return console.error(
          'compress is left out: set BENCH_DATA to a folder with sst2, banking77, stsb and wikitext2.',
        );
      }
      await benchCase(python, name, await job(root), keep, process.env.BENCH_TIME ?? time);
    }
  }
}
