// `sparsetorch/runtime` beside ONNX Runtime and OpenVINO, on real models and SST-2's sentences.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';

import { data, getNumThreads, models } from 'sparsetorch';
import { Pipeline } from 'sparsetorch/runtime';
import { startPeer } from './python-peers.js';
import { lazily, type Side, timeInTurns, TURNS } from './turns.js';

const FOLDER = 'build/bench-runtime';

const CALLERS = 32;
const PEER_NAMES = { onnxruntime: 'ONNX Runtime', openvino: 'OpenVINO' };

type Work = 'bulk' | 'single' | 'long' | 'callers';

const CASES: [precision: string, work: Work, peers: (keyof typeof PEER_NAMES)[]][] = [
  ['int8', 'bulk', ['onnxruntime', 'openvino']],
  ['int8', 'single', ['onnxruntime', 'openvino']],
  ['int8', 'callers', []],
  ['int8', 'long', ['onnxruntime']],
  ['fp32', 'bulk', ['onnxruntime']],
  ['fp32', 'single', ['onnxruntime']],
  ['fp32', 'long', ['onnxruntime']],
];

/** Runs the command line. */
export function command(...args: string[]): void {
  execFileSync(process.execPath, ['dist/cli/main.js', ...args], { stdio: ['ignore', 2, 2] });
}

/** Each makes a sentiment classifier, whose second class is the positive one, in a folder. */
const MODELS: Record<string, (checkpoint: string, trainFile: string) => void | Promise<void>> = {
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

async function prepare(name: string, trainFile: string): Promise<string> {
  const folder = path.resolve(FOLDER, name);
  const checkpoint = path.join(folder, 'checkpoint');
  fs.mkdirSync(folder, { recursive: true });
  if (!fs.existsSync(checkpoint)) await MODELS[name](checkpoint, trainFile);
  for (const precision of ['fp32', 'int8']) {
    const output = path.join(folder, precision);
    fs.rmSync(output, { recursive: true, force: true });
    command(
      'export',
      checkpoint,
      '--format',
      'runtime',
      '--output-dir',
      output,
      ...(precision === 'int8' ? ['--int8'] : []),
    );
    const config = path.join(output, 'config.json');
    fs.writeFileSync(
      config,
      JSON.stringify({ ...(JSON.parse(fs.readFileSync(config, 'utf8')) as object), max_seq_length: 256 }),
    );
  }
  return folder;
}

/** The class of each text. */
async function classify(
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

function shareAlike(a: number[], b: number[]): string {
  return `${((100 * a.filter((value, index) => value === b[index]).length) / a.length).toFixed(1)}%`;
}

function coldStart(folder: string): string {
  const program = `const { Pipeline } = await import('sparsetorch/runtime');
await (await Pipeline.create({ modelPath: process.argv[1] })).predict('A lovely town.');
console.log(Math.round(performance.now()), 'ms,', Math.round(process.memoryUsage.rss() / 1e6), 'MB resident');`;
  const runs = Array.from({ length: TURNS }, () =>
    execFileSync(process.execPath, ['--input-type=module', '-e', program, folder], { encoding: 'utf8' }),
  );
  return runs.sort((a, b) => parseInt(a) - parseInt(b))[TURNS >> 1].trim();
}

/** BENCH_SST2 is a folder with train.csv and validation.csv, whose columns are `sentence` and `label`. */
export async function benchRuntime(python: string, isWanted: (name: string) => boolean): Promise<void> {
  const names = Object.keys(MODELS).filter(isWanted);
  const source = process.env.BENCH_SST2;
  if (names.length === 0) return;
  if (!source) {
    return console.error(
      "The runtime is left out: set BENCH_SST2 to a folder with SST-2's train.csv and validation.csv.",
    );
  }
  const trainFile = path.join(source, 'train.csv');
  const rows = await data.readTable(path.join(source, 'validation.csv'));
  const sentences = rows.map(({ sentence }) => String(sentence));
  const labels = rows.map(({ label }) => Number(label));
  const texts = {
    bulk: sentences.slice(0, 384),
    callers: sentences.slice(0, 384),
    single: sentences.slice(0, 96),
    long: Array.from({ length: 12 }, (_, index) => sentences.slice(16 * index, 16 * index + 16).join(' ')),
    calibration: (await data.readTable(trainFile, { limit: 128 })).map(({ sentence }) => String(sentence)),
  };

  for (const name of names) {
    const folder = await prepare(name, trainFile);
    for (const [work, list] of Object.entries(texts)) {
      fs.writeFileSync(path.join(folder, `${work}.json`), JSON.stringify(list));
    }
    const open = (precision: string): Promise<Pipeline<'text-classification'>> =>
      Pipeline.create({
        task: 'text-classification',
        modelPath: path.join(folder, precision),
        threads: getNumThreads(),
      });
    console.log(
      `\n| ${name} | Texts a second | Peer | Theirs | Speed-up | Same answers |\n|---|--:|---|--:|--:|--:|`,
    );
    for (const [precision, work, peers] of CASES) {
      const pipeline = await open(precision);
      const inProcess = (how: Work): Side => ({
        async time() {
          const start = performance.now();
          await classify(pipeline, texts[work], how);
          return (performance.now() - start) / 1000;
        },
        stop: () => undefined,
      });
      const others = peers.map((peer) =>
        lazily(() => startPeer(python, `serving.${peer}:${precision}:${work}`, folder, 1)),
      );
      const seconds = await timeInTurns([
        inProcess(work),
        ...(work === 'callers' ? [inProcess('bulk')] : others),
      ]);
      const [ours, ...theirs] = seconds.map((time) => texts[work].length / time);
      const answers = await classify(pipeline, texts[work], work);
      for (const [index, rate] of theirs.entries()) {
        const peer = peers.at(index);
        const file = path.join(folder, `answers-${peer}.json`);
        const expected = peer
          ? (JSON.parse(fs.readFileSync(file, 'utf8')) as number[])
          : await classify(pipeline, texts[work], 'bulk');
        const cells = [
          `${precision}, ${work}`,
          ours.toFixed(0),
          peer ? PEER_NAMES[peer] : 'Ours in bulk',
          rate.toFixed(0),
          `${(ours / rate).toFixed(2)}x`,
        ];
        console.log(`| ${cells.join(' | ')} | ${shareAlike(answers, expected)} |`);
      }
      await pipeline.close();
    }
    for (const precision of ['fp32', 'int8']) {
      const pipeline = await open(precision);
      console.log(
        `Accuracy in ${precision}: ${shareAlike(await classify(pipeline, sentences, 'bulk'), labels)}`,
      );
      await pipeline.close();
    }
    console.log(`From process start to the first answer, in int8: ${coldStart(path.join(folder, 'int8'))}`);
  }
}
