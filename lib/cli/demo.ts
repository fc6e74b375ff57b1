import fs from 'node:fs';
import path from 'node:path';
import type { Command } from 'commander';
import { packageRoot, writeJson } from '../common/files.js';
import { ScheduledModifierManager } from '../modifiers/manager.js';
import { MaskingModifier } from '../modifiers/masking.js';
import { countZeros, sparsityOf } from '../pruning/masks.js';
import { sum } from '../common/numbers.js';
import { say } from '../setup/run.js';
import { setUp } from '../setup/setup.js';
import { trainImageClassifier } from '../training/image-classification.js';
import { LOG_FILE, OutputFolder } from '../training/output-folder.js';
import { percent, report, table } from './output.js';

const DATA = path.join(packageRoot, 'data', 'fashion-mnist');
const RECIPE = path.join(packageRoot, 'recipes', 'fashion-mnist-pruned90.yaml');
/** Holds the results, and marks a folder as one that the demo may write over. */
const RESULTS_FILE = 'demo.json';

function claimFolder(outputDir: string): void {
  const isOurs = fs.existsSync(path.join(outputDir, RESULTS_FILE));
  new OutputFolder(outputDir).claim({ overwrite: isOurs });
  if (isOurs) say(`Replacing the earlier demo in ${outputDir}`);
  fs.rmSync(path.join(outputDir, LOG_FILE), { force: true });
  writeJson(path.join(outputDir, RESULTS_FILE), {});
}

async function demo({ outputDir, json }: { outputDir: string; json?: boolean }): Promise<void> {
  await setUp();
  claimFolder(outputDir);
  say('Training a small CNN on 5,000 Fashion-MNIST images, dense and then by a pruning recipe');
  const recipe = ScheduledModifierManager.fromYaml(RECIPE);
  const schedule = ScheduledModifierManager.fromYaml(RECIPE).modifiers.filter(
    (modifier) => !(modifier instanceof MaskingModifier),
  );
  const dense = await trainImageClassifier({
    datasetPath: DATA,
    recipe: new ScheduledModifierManager(schedule),
    progress: 'dense ',
  });
  const pruned = await trainImageClassifier({
    datasetPath: DATA,
    recipe,
    outputDir,
    overwriteOutputDir: true,
    saveEvery: 'no',
    progress: 'pruned',
  });

  const names = recipe.modifiers.flatMap((modifier) =>
    modifier instanceof MaskingModifier ? modifier.parameterNames : [],
  );
  const [denseResult, prunedResult] = [dense, pruned].map(({ trainer: { model }, metrics }) => ({
    accuracy: metrics?.accuracy ?? NaN,
    sparsity: sparsityOf(
      model.namedParameters().flatMap(([name, weight]) => (names.includes(name) ? weight : [])),
    ),
    nonzeroParameters: sum(model.parameters().map((parameter) => parameter.numel() - countZeros(parameter))),
  }));
  const results = { dense: denseResult, compressed: prunedResult };
  writeJson(path.join(outputDir, RESULTS_FILE), results);
  const rows = Object.entries(results).map(([name, result]) => [
    name,
    percent(result.accuracy),
    percent(result.sparsity),
    result.nonzeroParameters.toLocaleString('en'),
  ]);
  report(
    json,
    results,
    () =>
      `\n${table([['model', 'accuracy', 'sparsity', 'non-zero parameters'], ...rows])}\n\nAccuracy is on 1,000 held-out images, and sparsity is of ${names.join(', ')}.\nThe checkpoint is in ${outputDir}.`,
  );
}

export function addDemo(program: Command): void {
  program
    .command('demo')
    .description('prune a small network on the shipped sample, beside a dense one')
    .option('--output-dir <folder>', 'where to save', 'sparsetorch-demo')
    .option('--json', 'print JSON')
    .action(demo);
}
