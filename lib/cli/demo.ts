import fs from 'node:fs';
import path from 'node:path';
import { gzipSync } from 'node:zlib';
import type { Command } from 'commander';
import { sparsityOf } from '../algorithms/pruning/masks.js';
import { packageRoot, writeJson } from '../common/files.js';
import { range } from '../common/numbers.js';
import { present } from '../common/objects.js';
import { kilobytes, percent } from '../common/units.js';
import { compress } from '../compress/compress.js';
import { secondsOf } from '../compress/options.js';
import { exportDeployment } from '../deployment/onnx.js';
import { hasRuntime, INSTALL_RUNTIME } from '../interchange/onnx/peer.js';
import { Session } from '../interchange/onnx/runtime.js';
import { MaskingModifier } from '../modifiers/pruning/masking.js';
import { QuantizationModifier } from '../modifiers/quantization/quantization.js';
import { inEvalMode } from '../nn/module.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import { say } from '../setup/run.js';
import { setUp } from '../setup/setup.js';
import { untracked } from '../tensor/scope.js';
import { asTensor, type Tensor } from '../tensor/tensor.js';
import { type ImageClassificationResult, trainImageClassifier } from '../training/image-classification.js';
import { LOG_FILE, OutputFolder } from '../training/output-folder.js';
import { describeResult } from './compress.js';
import { interruptSignal } from './interrupt.js';
import { report, table } from './output.js';

const DATA = path.join(packageRoot, 'data', 'fashion-mnist');
const RECIPE = path.join(packageRoot, 'recipes', 'fashion-mnist-pruned90-quant.yaml');
/** Holds the results, and marks a folder as one that the demo may write over. */
const RESULTS_FILE = 'demo.json';
const TIMED_BATCH = 64;

interface Result {
  accuracy: number;
  sparsity: number;
  bytes: number;
  gzippedBytes: number;
  /** These two need ONNX Runtime. `agreement` is with the trained model's predictions. */
  milliseconds?: number;
  agreement?: number;
}

function claimFolder(outputDir: string): void {
  const isOurs = fs.existsSync(path.join(outputDir, RESULTS_FILE));
  new OutputFolder(outputDir).claim({ overwrite: isOurs });
  if (isOurs) say(`Replacing the earlier demo in ${outputDir}`);
  fs.rmSync(path.join(outputDir, LOG_FILE), { force: true });
  writeJson(path.join(outputDir, RESULTS_FILE), {});
}

async function medianMilliseconds(work: () => Promise<unknown>): Promise<number> {
  const times: number[] = [];
  while (times.length < 201) {
    const start = performance.now();
    await work();
    times.push(performance.now() - start);
  }
  return times.sort((a, b) => a - b)[100];
}

async function deploy(
  { trainer: { model }, data }: ImageClassificationResult,
  folder: string,
  prunedNames: string[],
): Promise<Result> {
  const batch = await data.validation.batch(range(data.validation.length), { training: false, seed: 0 });
  const images = asTensor(batch.inputs);
  const labels = present(batch.labels);
  const { path: file, bytes } = await exportDeployment(model, folder, images.slice(0, 0, 8));
  const shareEqual = (a: Tensor, b: Tensor): number => a.eq(b).sum().item() / a.numel();
  const predicted = untracked(() => inEvalMode(model, () => asTensor(model.forward(images)).argmax(1)));
  const result: Result = {
    accuracy: shareEqual(predicted, labels),
    sparsity: sparsityOf(
      model.namedParameters().flatMap(([name, weight]) => (prunedNames.includes(name) ? weight : [])),
    ),
    bytes,
    gzippedBytes: gzipSync(fs.readFileSync(file)).length,
  };
  if (!(await hasRuntime())) return result;
  const session = await Session.open(file);
  const deployed = (await session.run({ input: images })).output.argmax(1);
  const input = images.slice(0, 0, TIMED_BATCH);
  const milliseconds = await medianMilliseconds(() => session.run({ input }));
  await session.close();
  return {
    ...result,
    accuracy: shareEqual(deployed, labels),
    agreement: shareEqual(deployed, predicted),
    milliseconds,
  };
}

function describe(results: Record<string, Result>, prunedNames: string[], outputDir: string): string {
  const rows = Object.entries(results).map(
    ([name, { accuracy, sparsity, bytes, gzippedBytes, milliseconds }]) => [
      name,
      percent(accuracy),
      percent(sparsity),
      kilobytes(bytes),
      kilobytes(gzippedBytes),
      milliseconds === undefined ? '-' : `${milliseconds.toFixed(2)} ms`,
    ],
  );
  return [
    `\n${table([['model', 'accuracy', 'sparsity', 'ONNX file', 'gzipped', 'latency'], ...rows])}\n`,
    results.dense.milliseconds === undefined
      ? `Accuracy is on 1,000 held-out images. To run the files too: ${INSTALL_RUNTIME}`
      : `Accuracy (1,000 held-out images) and latency (a batch of ${TIMED_BATCH}) are ONNX Runtime's.`,
    `Sparsity is of ${prunedNames.join(', ')}.`,
    `The compressed model is ${path.join(outputDir, 'deployment', 'model.onnx')}.`,
  ].join('\n');
}

async function demo({
  outputDir,
  time,
  json,
}: {
  outputDir: string;
  time: string;
  json?: boolean;
}): Promise<void> {
  secondsOf(time);
  await setUp();
  claimFolder(outputDir);
  say('Training a small CNN on 5,000 Fashion-MNIST images: dense, then pruned and quantized by a recipe');
  const recipe = ScheduledModifierManager.fromYaml(RECIPE);
  const schedule = ScheduledModifierManager.fromYaml(RECIPE).modifiers.filter(
    (modifier) => !(modifier instanceof MaskingModifier || modifier instanceof QuantizationModifier),
  );
  const dense = await trainImageClassifier({
    datasetPath: DATA,
    recipe: new ScheduledModifierManager(schedule),
    progress: 'dense     ',
  });
  const compressed = await trainImageClassifier({
    datasetPath: DATA,
    recipe,
    outputDir,
    overwriteOutputDir: true,
    saveEvery: 'no',
    progress: 'compressed',
  });

  say('Exporting both to ONNX');
  const prunedNames = recipe.modifiers.flatMap((modifier) =>
    modifier instanceof MaskingModifier ? modifier.parameterNames : [],
  );
  const results = {
    dense: await deploy(dense, path.join(outputDir, 'dense'), prunedNames),
    compressed: await deploy(compressed, path.join(outputDir, 'deployment'), prunedNames),
  };
  writeJson(path.join(outputDir, RESULTS_FILE), results);
  if (!json) console.log(`${describe(results, prunedNames, outputDir)}\n`);

  say('Now with no recipe: `compress` searches for the fastest version of the dense model');
  const searched = await compress({
    model: dense.trainer.model,
    data: DATA,
    time,
    outputDir: path.join(outputDir, 'small'),
    overwriteOutputDir: true,
    signal: interruptSignal(),
  });
  report(json, { ...results, searched }, () => describeResult(searched));
}

/** Adds `demo`. */
export function addDemo(program: Command): void {
  program
    .command('demo')
    .description('train a small network, and compress it: by a recipe, and then by a search')
    .option('--time <duration>', 'how long the search may take', '4m')
    .option('--output-dir <folder>', 'where to write the result', 'sparsetorch-demo')
    .option('--json', 'print JSON')
    .action(demo);
}
