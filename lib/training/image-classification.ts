import path from 'node:path';
import { InputError } from '../common/errors.js';
import { packageRoot } from '../common/files.js';
import type { Json } from '../common/objects.js';
import { type ImageDatasets, loadIdxDatasets } from '../data/idx.js';
import { Checkpoint, heritageOf } from '../formats/checkpoint.js';
import { fromConfig, fromPretrained } from '../models/registry.js';
import type { Module } from '../nn/module.js';
import type { Device } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import { JsonLinesLogger } from './loggers.js';
import { createOptimizer } from './optimizers.js';
import type { TrainerOptions, TrainResult } from './options.js';
import { LOG_FILE, OutputFolder } from './output-folder.js';
import { Trainer } from './trainer.js';

type Passed = 'recipe' | 'recipeArgs' | 'epochs' | 'batchSize' | 'gradientAccumulationSteps' | 'outputDir';

export interface ImageClassificationJob extends Pick<
  TrainerOptions,
  Passed | 'overwriteOutputDir' | 'saveEvery' | 'signal' | 'progress'
> {
  datasetPath: string;
  archKey?: string;
  checkpointPath?: string;
  opt?: string;
  optArgs?: Readonly<Record<string, Json>>;
  seed?: number;
  device?: Device;
  resume?: boolean | string;
}

export interface ImageClassificationResult extends TrainResult {
  trainer: Trainer;
  data: ImageDatasets;
}

function loadModel(
  { archKey, checkpointPath }: ImageClassificationJob,
  { classes, inputShape }: ImageDatasets,
): Module {
  const id2label = Object.fromEntries(classes.entries());
  if (checkpointPath === undefined) {
    return fromConfig({
      model_type: archKey ?? 'convnet',
      num_labels: classes.length,
      input_shape: [...inputShape],
      id2label,
    });
  }
  const model = fromPretrained(checkpointPath);
  const config = heritageOf(model).config ?? {};
  if (
    config.num_labels !== classes.length ||
    JSON.stringify(config.input_shape) !== JSON.stringify(inputShape)
  ) {
    throw new InputError(
      `The model in ${checkpointPath} was made for other images or classes than this dataset has.`,
    );
  }
  return model;
}

/** Trains an image classifier on a dataset folder. */
export async function trainImageClassifier(job: ImageClassificationJob): Promise<ImageClassificationResult> {
  const {
    datasetPath,
    archKey,
    checkpointPath,
    opt = 'adamw',
    optArgs = {},
    device = 'cpu',
    resume,
    seed = 42,
    ...passed
  } = job;
  const data = loadIdxDatasets(datasetPath);
  const resumed =
    resume === true && job.outputDir ? new OutputFolder(job.outputDir).latestCheckpoint : resume;
  manualSeed(seed);
  const source = typeof resumed === 'string' ? new Checkpoint(resumed).folder : checkpointPath;
  const model = loadModel({ ...job, archKey, checkpointPath: source }, data).to(device);
  const optimizer = createOptimizer(opt, model.parameters(), optArgs);
  if (job.recipe === undefined && !resumed) {
    passed.recipe = path.join(packageRoot, 'recipes', 'dense.yaml');
    passed.recipeArgs ??= {
      init_lr: optimizer.paramGroups[0].lr,
      ...(job.epochs ? { num_epochs: job.epochs } : {}),
    };
  }
  const trainer = new Trainer({
    ...passed,
    model,
    optimizer,
    seed,
    batchSize: job.batchSize ?? 64,
    trainDataset: data.train,
    evalDataset: data.validation,
    loggers: job.outputDir ? [new JsonLinesLogger(path.join(job.outputDir, LOG_FILE))] : [],
  });
  return { ...(await trainer.train({ resume })), trainer, data };
}
