// What `compress` makes of models that are no text models in Hugging Face's layout.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';
import {
  compress,
  type CompressOptions,
  type CompressReport,
  data,
  evaluate,
  getNumThreads,
  models,
  type Tensor,
  tensor,
} from 'sparsetorch';
import { Model, Pipeline } from 'sparsetorch/runtime';
import { MINILM } from './corpora.js';
import { median, percent, rate, speedUp, type Turns } from './figures.js';
import { DATA_FOLDER, dataFile } from './inputs.js';
import { MODEL_CASES, type ModelCase, type ModelJob } from './model-cases.js';
import type { Table } from './table.js';
import { inProcess, timeInTurns } from './turns.js';

const FOLDER = 'build/bench-models';
const PEER_BATCHES = [1, 8, 64];
/** A thinned model's outputs differ from the original's, but below this they are not its outputs at all. */
const LEAST_COSINE = 0.7;

/** A result of an earlier run is measured again. Delete its folder for a new search. */
async function resultOf(options: CompressOptions): Promise<CompressReport> {
  const report = path.join(options.outputDir, 'report.json');
  if (fs.existsSync(report)) return JSON.parse(fs.readFileSync(report, 'utf8')) as CompressReport;
  return compress({ time: process.env.BENCH_TIME ?? '15m', ...options });
}

function cellsOf(
  title: string,
  { keep, seconds, metric, kept: printed }: CompressReport,
  kept: CompressReport['kept'],
): string[] {
  const budget = `${Math.round(100 * keep)}% in ${Math.round(seconds / 60)}m`;
  const interval = `${percent(kept.share)} (${percent(kept.low)} to ${percent(kept.high)})`;
  return [`${title}, ${budget}`, metric, percent(printed.share), interval];
}

const sizeOf = ({ original, result }: CompressReport): string =>
  `${(result.bytes / 1e6).toPrecision(3)} MB, ${(original.bytes / result.bytes).toFixed(1)}x smaller`;

/** Our turns, and the peer's at the batch size that is fastest for it. */
async function timeBeside({ inputs, peerFile }: ModelJob, modelPath: string): Promise<Turns[]> {
  // Not at the top, since transformers.js in another table brings a version of its own.
  const { default: ort } = await import('onnxruntime-node');
  const session = await ort.InferenceSession.create(peerFile, { intraOpNumThreads: getNumThreads() });
  const [name] = session.inputNames;
  const arrayOf = (values: Tensor): { data: Float32Array; shape: number[] } => ({
    data: values.data() as Float32Array,
    shape: [...values.shape],
  });
  const peers = PEER_BATCHES.filter((size) => size <= inputs.size(0)).map((size) => {
    const batches = inputs
      .split(size)
      .map(arrayOf)
      .map((own) => new ort.Tensor('float32', own.data, own.shape));
    return async (): Promise<Float32Array[]> => {
      const outputs: Float32Array[] = [];
      for (const batch of batches) {
        outputs.push(Object.values(await session.run({ [name]: batch }))[0].data as Float32Array);
      }
      return outputs;
    };
  });
  const served = await Model.load(modelPath, { threads: getNumThreads() });
  const given = { [Object.keys(served.inputs)[0]]: arrayOf(inputs) };
  const own = async (): Promise<Float32Array> => Object.values(await served.run(given))[0].data;
  const [ours, ...theirs] = await timeInTurns([own, ...peers].map(inProcess), 9);
  const [actual, wanted] = [await own(), (await peers[0]()).flatMap((values) => [...values])].map((values) =>
    tensor(values),
  );
  const cosine = actual.mul(wanted).sum().div(actual.norm().mul(wanted.norm())).item();
  assert(cosine > LEAST_COSINE, `The two sides' outputs have a cosine of only ${cosine}.`);
  await served.close();
  return [ours, theirs.reduce((a, b) => (median(a) < median(b) ? a : b))];
}

async function rateFromFiles(modelPath: string, photos: string): Promise<string> {
  const names = fs
    .readdirSync(photos, { recursive: true, encoding: 'utf8' })
    .filter((name) => path.extname(name));
  const files = names.map((name) => path.join(photos, name));
  const pipeline = await Pipeline.create({ modelPath, threads: getNumThreads() });
  const [turns] = await timeInTurns([inProcess(() => pipeline.predict(files))], 3);
  await pipeline.close();
  return rate(files.length, turns);
}

async function measure(name: string, own: ModelCase, python: string): Promise<string[]> {
  const folder = path.join(FOLDER, name);
  fs.mkdirSync(folder, { recursive: true });
  const job = await own.prepare(folder, python);
  const { options, unseen, inputs } = job;
  const outputDir = path.join(folder, 'compressed');
  const report = await resultOf({ ...options, outputDir });
  const judged =
    unseen === undefined
      ? report
      : await evaluate({ model: outputDir, against: options.model, data: unseen });
  const [ours, theirs] = await timeBeside(job, outputDir);
  const fromFiles = unseen === undefined ? '' : `; ${await rateFromFiles(outputDir, unseen)} from files`;
  const speeds = [rate(inputs.size(0), ours) + fromFiles, `${speedUp(ours, theirs)} of ${own.peer}`];
  return [...cellsOf(own.title, report, judged.kept ?? report.kept), ...speeds, sizeOf(report)];
}

/** MiniLM from its weights, and from a folder that has only its ONNX file and its tokenizer. */
async function* bothMiniLms(): AsyncIterable<string[]> {
  const bare = path.join(FOLDER, 'minilm', 'bare');
  const source = await models.download('Xenova/all-MiniLM-L6-v2');
  for (const file of ['onnx/model.onnx', 'tokenizer.json']) {
    fs.cpSync(path.join(source, file), path.join(bare, path.basename(file)), { dereference: true });
  }
  const sentencesOf = async (file: string): Promise<string[]> =>
    (await data.readTable(dataFile(file))).flatMap((row) => Object.values(row).slice(0, 2).map(String));
  const training = path.join(FOLDER, 'minilm', 'sentences.txt');
  fs.writeFileSync(training, (await sentencesOf('stsb/train.csv')).join('\n'));
  const reports: CompressReport[] = [];
  for (const [at, model] of [MINILM, bare].entries()) {
    reports.push(
      await resultOf({ model, data: training, outputDir: path.join(FOLDER, 'minilm', `compressed-${at}`) }),
    );
  }
  const texts = await sentencesOf('stsb/validation.csv');
  const pipelines = await Promise.all(
    reports.map(({ outputDir }) => Pipeline.create({ modelPath: outputDir, threads: getNumThreads() })),
  );
  const turns = await timeInTurns(pipelines.map((pipeline) => inProcess(() => pipeline.predict(texts))));
  for (const [at, report] of reports.entries()) {
    await pipelines[at].close();
    const { kept = report.kept, metric } = await evaluate({
      model: report.outputDir,
      against: MINILM,
      data: dataFile('stsb/validation.csv'),
    });
    const title = at === 0 ? 'MiniLM from safetensors, STS-B' : 'MiniLM from its ONNX file alone, STS-B';
    const beside = at === 0 ? '' : `${speedUp(turns[at], turns[0])} of the row above`;
    yield [
      ...cellsOf(title, { ...report, metric }, kept),
      rate(texts.length, turns[at]),
      beside,
      sizeOf(report),
    ];
  }
}

/** BENCH_TIME replaces each search's 15 minutes. */
export const modelsTable: Table = {
  columns: ['Model, data and budget', 'Metric', 'Printed:', 'Really kept:', 'A second:', 'Speed-up', 'File:'],
  cases: ['minilm', ...Object.keys(MODEL_CASES)].map((name) => `models-${name}`),
  needs: DATA_FOLDER,
  peers: ['onnxruntime'],
  async *rows({ python, isWanted }) {
    if (isWanted('models-minilm')) yield* bothMiniLms();
    for (const [name, own] of Object.entries(MODEL_CASES)) {
      if (isWanted(`models-${name}`)) yield await measure(name, own, python);
    }
  },
};
