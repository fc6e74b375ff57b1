// `sparsetorch/runtime` beside ONNX Runtime and OpenVINO, on real models and SST-2's sentences.
import assert from 'node:assert';
import fs from 'node:fs';
import path from 'node:path';

import { data, getNumThreads, models } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { percent, rate, speedUp } from './figures.js';
import { command, DATA_FOLDER, dataFile } from './inputs.js';
import { startPeer } from './python-peers.js';
import type { Setting, Table } from './table.js';
import { inProcess, lazily, type Side, timeInTurns } from './turns.js';

const FOLDER = 'build/bench-runtime';

const CALLERS = 32;
const PEER_NAMES = { onnxruntime: 'ONNX Runtime', openvino: 'OpenVINO' };

const WORKS = { bulk: 'in bulk', single: 'one at a time', long: 'long texts', callers: `${CALLERS} callers` };
/** The share of answers that must be the peer's. Long texts mix both classes, and so lie near the boundary. */
const LEAST_ALIKE: Record<string, number> = { fp32: 1, int8: 0.9, 'int8 long': 0.7 };

type Work = keyof typeof WORKS;

const CASES: [precision: string, work: Work, peers: (keyof typeof PEER_NAMES)[]][] = [
  ['int8', 'bulk', ['onnxruntime', 'openvino']],
  ['int8', 'single', ['onnxruntime', 'openvino']],
  ['int8', 'callers', []],
  ['int8', 'long', ['onnxruntime', 'openvino']],
  ['fp32', 'bulk', ['onnxruntime']],
  ['fp32', 'single', ['onnxruntime']],
  ['fp32', 'long', ['onnxruntime']],
];

/** Each makes a sentiment classifier, whose second class is the positive one, in a folder. */
export const MODELS: Record<string, (checkpoint: string, trainFile: string) => void | Promise<void>> = {
  MiniLM(checkpoint, trainFile) {
    const flags =
      '--max-train-samples 2048 --num-train-epochs 1 --learning-rate 1e-4 --per-device-train-batch-size 32 --do-eval no';
    const model = ['--model-name-or-path', 'sentence-transformers/all-MiniLM-L6-v2'];
    command(
      'text-classification',
      ...model,
      '--train-file',
      trainFile,
      '--output-dir',
      checkpoint,
      ...flags.split(' '),
    );
  },
  async DistilBERT(checkpoint) {
    fs.symlinkSync(
      await models.download('distilbert/distilbert-base-uncased-finetuned-sst-2-english'),
      checkpoint,
    );
  },
};

/** A copy of a checkpoint that cuts texts at 256 tokens, as the peers do. */
function withMaxLength(checkpoint: string, copy: string): string {
  fs.rmSync(copy, { recursive: true, force: true });
  fs.mkdirSync(copy);
  for (const name of fs.readdirSync(checkpoint).filter((own) => own !== 'config.json')) {
    fs.symlinkSync(path.join(checkpoint, name), path.join(copy, name));
  }
  const config = JSON.parse(fs.readFileSync(path.join(checkpoint, 'config.json'), 'utf8')) as object;
  fs.writeFileSync(path.join(copy, 'config.json'), JSON.stringify({ ...config, max_seq_length: 256 }));
  return copy;
}

/** Exports a model in both precisions, and gives the folder with all its forms. */
export async function prepare(name: string): Promise<string> {
  const folder = path.resolve(FOLDER, name);
  const checkpoint = path.join(folder, 'checkpoint');
  fs.mkdirSync(folder, { recursive: true });
  if (!fs.existsSync(checkpoint)) await MODELS[name](checkpoint, dataFile('sst2/train.csv'));
  const source = withMaxLength(checkpoint, path.join(folder, 'limited'));
  for (const precision of ['fp32', 'int8']) {
    const output = path.join(folder, precision);
    fs.rmSync(output, { recursive: true, force: true });
    command(
      'export',
      source,
      '--format',
      'runtime',
      '--output-dir',
      output,
      ...(precision === 'int8' ? ['--int8'] : []),
    );
  }
  return folder;
}

/** The class of each text. */
export async function classify(
  pipeline: Pipeline<'text-classification'>,
  texts: string[],
  work: Work,
): Promise<number[]> {
  const results = work === 'bulk' || work === 'long' ? await pipeline.predict(texts) : [];
  let next = results.length;
  const caller = async (): Promise<void> => {
    for (let at = next++; at < texts.length; at = next++) results[at] = await pipeline.predict(texts[at]);
  };
  await Promise.all(Array.from({ length: work === 'callers' ? CALLERS : 1 }, caller));
  return results.map(({ label, scores }) => Object.keys(scores).indexOf(label));
}

/** The share of places at which two lists agree. */
export const shareAlike = (a: number[], b: number[]): number =>
  a.filter((value, index) => value === b[index]).length / a.length;

/** One of those exports. */
export const open = (folder: string, precision: string): Promise<Pipeline<'text-classification'>> =>
  Pipeline.create({
    task: 'text-classification',
    modelPath: path.join(folder, precision),
    threads: getNumThreads(),
  });

/** SST-2's sentences and labels. */
export async function readSplit(name: string): Promise<{ sentences: string[]; labels: number[] }> {
  const rows = await data.readTable(dataFile(`sst2/${name}.csv`));
  return {
    sentences: rows.map(({ sentence }) => String(sentence)),
    labels: rows.map(({ label }) => Number(label)),
  };
}

/** Each kind of work's texts, which are left in the folder for the peers. */
async function leaveTexts(folder: string): Promise<Record<Work, string[]>> {
  const { sentences } = await readSplit('validation');
  const texts = {
    bulk: sentences.slice(0, 384),
    callers: sentences.slice(0, 384),
    single: sentences.slice(0, 96),
    long: Array.from({ length: 12 }, (_, index) => sentences.slice(16 * index, 16 * index + 16).join(' ')),
    calibration: (await readSplit('train')).sentences.slice(0, 128),
  };
  for (const [work, list] of Object.entries(texts)) {
    fs.writeFileSync(path.join(folder, `${work}.json`), JSON.stringify(list));
  }
  return texts;
}

async function* compareEngines({ python, isWanted }: Setting): AsyncIterable<string[]> {
  for (const name of Object.keys(MODELS).filter(isWanted)) {
    const folder = await prepare(name);
    const textsOf = await leaveTexts(folder);
    for (const [precision, work, peers] of CASES) {
      const texts = textsOf[work];
      const pipeline = await open(folder, precision);
      const own = (how: Work): Side => inProcess(() => classify(pipeline, texts, how));
      const others = peers.map((peer) =>
        lazily(() => startPeer(python, `serving.${peer}:${precision}:${work}`, folder, 1)),
      );
      const [ours, ...theirs] = await timeInTurns([
        own(work),
        ...(work === 'callers' ? [own('bulk')] : others),
      ]);
      const answers = await classify(pipeline, texts, work);
      for (const [at, turns] of theirs.entries()) {
        const peer = peers.at(at);
        const expected = peer
          ? (JSON.parse(fs.readFileSync(path.join(folder, `answers-${peer}.json`), 'utf8')) as number[])
          : await classify(pipeline, texts, 'bulk');
        const alike = shareAlike(answers, expected);
        const least = LEAST_ALIKE[`${precision} ${work}`] ?? LEAST_ALIKE[precision];
        assert(alike >= least, `Only ${percent(alike)} of the answers are those of ${peer}.`);
        yield [
          ...(at === 0 ? [`${name}, ${precision}, ${WORKS[work]}`, rate(texts.length, ours)] : ['', '']),
          peer ? PEER_NAMES[peer] : 'Ours in bulk',
          rate(texts.length, turns),
          speedUp(ours, turns),
          percent(alike),
        ];
      }
      await pipeline.close();
    }
  }
}

/** Texts a second. */
export const runtimeTable: Table = {
  columns: ['Work', 'Ours:', 'Peer', 'Theirs:', 'Speed-up:', 'Same answers:'],
  cases: Object.keys(MODELS),
  needs: DATA_FOLDER,
  peers: ['onnxruntime', 'openvino', 'nncf'],
  rows: compareEngines,
};
