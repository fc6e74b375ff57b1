// Lets a SparseML command line work once `sparseml.` is replaced by `sparsetorch `.
import fs from 'node:fs';
import path from 'node:path';
import { warn } from '../common/errors.js';
import { FILES } from '../formats/checkpoint.js';
import { TEXT_TASKS } from '../runtime/tasks/registry.js';

const COMMANDS: [RegExp, string][] = [
  [/^(image_classification|torchvision)\.train$/, 'image-classification'],
  [/^(image_classification|torchvision|transformers)\.export_onnx$/, 'export-onnx'],
  [/^transformers\.(?:train\.)?(\w+)$/, '$1'],
];

const TEXT_FLAGS = {
  '--eval-strategy': '--evaluation-strategy',
  '--cache-dir': null,
  '--report-to': null,
  '--dataloader-num-workers': null,
};

/** For each command, SparseML's flags with ours; `null` for one that has no effect here. */
const FLAGS: Partial<Record<string, Record<string, string | null>>> = {
  'image-classification': {
    '--recipe-path': '--recipe',
    '--train-batch-size': '--batch-size',
    '--test-batch-size': '--eval-batch-size',
    '--gradient-accum-steps': '--gradient-accumulation-steps',
    '--optim': '--opt',
    '--optim-args': '--opt-args',
    '--init-lr': '--lr',
    '--save-dir': '--output-dir',
    '--train-crop-size': '--image-size',
    '--dataset': null,
    '--model-kwargs': null,
    '--model-tag': null,
    '--logs-dir': null,
    '--loader-num-workers': null,
    '--workers': null,
    '--save-best-after': null,
  },
  ...Object.fromEntries(TEXT_TASKS.map((task) => [task, TEXT_FLAGS])),
  'export-onnx': {
    '--sequence-length': null,
    '--save-dir': '--output-dir',
    '--dataset': null,
    '--num-classes': null,
    '--model-kwargs': null,
    '--model-tag': null,
  },
};

/** A command line in our own spellings. Flags that have no effect here are set aside. */
export function translateSparsemlCommand([given = '', ...args]: readonly string[]): {
  args: string[];
  ignored: string[];
} {
  const ignored: string[] = [];
  const command = COMMANDS.reduce((name, [pattern, ours]) => name.replace(pattern, ours), given).replaceAll(
    '_',
    '-',
  );
  const translated = command ? [command] : [];
  for (let index = 0; index < args.length; index++) {
    const [flag] = args[index].split('=');
    const ours = flag.startsWith('--') ? FLAGS[command]?.[flag] : undefined;
    if (ours === null) {
      ignored.push(flag);
      if (flag === args[index]) index++;
    } else {
      translated.push(ours === undefined ? args[index] : args[index].replace(flag, ours));
    }
  }
  return { args: translated, ignored };
}

/**
 * SparseML's trainer writes `checkpoint.pth` into its output folder, by default the current one.
 * Where that file is asked for and is not there, the run's folder stands for it.
 */
export function sparsemlCheckpoint(source: string): string {
  const isSparsemlFile = /^(checkpoint([-_]best)?|model)\.pth$/.test(path.basename(source));
  if (!isSparsemlFile || fs.existsSync(source)) return source;
  const folder = path.dirname(source);
  const run = [folder, path.join(folder, 'output')].find((candidate) =>
    fs.existsSync(path.join(candidate, FILES.manifest)),
  );
  if (run !== undefined) warn(`there is no ${source}, so the model in ${run} is used.`);
  return run ?? source;
}
