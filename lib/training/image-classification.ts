import path from 'node:path';
import { warn } from '../common/errors.js';
import { packageRoot } from '../common/files.js';
import type { Json } from '../common/objects.js';
import { findIdxFolder, type ImageDatasets, loadIdxDatasets } from '../data/idx.js';
import { loadImageFolders } from '../data/image-folder.js';
import { IMAGENET } from '../data/image-transforms.js';
import { deviceOfRank } from '../distributed/environment.js';
import { fromPretrained } from '../models/pretrained.js';
import { createVisionModel } from '../models/registry.js';
import { classCountOf, replaceHead } from '../models/vision/classifier-head.js';
import { heritageOf, inputShapeIn } from '../nn/heritage.js';
import type { Module } from '../nn/module.js';
import type { Device } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import { runLoggers } from './loggers.js';
import { createOptimizer } from './optimizers.js';
import type { TrainerOptions, TrainResult } from './options.js';
import { OutputFolder } from './output-folder.js';
import { Trainer } from './trainer.js';

type Passed =
  | 'recipe'
  | 'recipeArgs'
  | 'epochs'
  | 'batchSize'
  | 'evalBatchSize'
  | 'gradientAccumulationSteps'
  | 'outputDir';

/** The flags of `image-classification`. */
export interface ImageClassificationJob extends Pick<
  TrainerOptions,
  Passed | 'overwriteOutputDir' | 'saveEvery' | 'signal' | 'progress'
> {
  datasetPath: string;
  imageSize?: number;
  archKey?: string;
  checkpointPath?: string;
  distillTeacher?: string;
  opt?: string;
  optArgs?: Readonly<Record<string, Json>>;
  seed?: number;
  device?: Device;
  resume?: boolean | string;
}

/** A run's result, with what it ran on. */
export interface ImageClassificationResult extends TrainResult {
  trainer: Trainer;
  data: ImageDatasets;
}

/** IDX files, or class folders at the size given, or else at the one that `model` was trained at. */
export async function loadImages(
  folder: string,
  model: Module | undefined,
  imageSize?: number,
): Promise<ImageDatasets> {
  const trainedAt = model && inputShapeIn(heritageOf(model).config)?.[1];
  return findIdxFolder(folder)
    ? loadIdxDatasets(folder)
    : loadImageFolders(folder, { imageSize: imageSize ?? trainedAt });
}

function modelFor(
  job: ImageClassificationJob,
  pretrained: Module | undefined,
  { classes, inputShape }: ImageDatasets,
): Module {
  const isIdx = findIdxFolder(job.datasetPath) !== undefined;
  const config = {
    num_labels: classes.length,
    input_shape: [...inputShape],
    id2label: Object.fromEntries(classes.entries()),
    ...(isIdx ? {} : { image_mean: IMAGENET.mean, image_std: IMAGENET.std }),
  };
  if (!pretrained) {
    return createVisionModel({ ...config, model_type: job.archKey ?? (isIdx ? 'convnet' : 'resnet18') });
  }
  const count = classCountOf(pretrained) ?? classes.length;
  if (count !== classes.length) {
    warn(`the model has ${count} classes and the data ${classes.length}, so its last layer starts anew.`);
    replaceHead(pretrained, classes.length);
  }
  heritageOf(pretrained).config = { ...heritageOf(pretrained).config, ...config };
  return pretrained;
}

/** Trains an image classifier on a dataset folder. */
export async function trainImageClassifier(job: ImageClassificationJob): Promise<ImageClassificationResult> {
  const {
    datasetPath,
    imageSize,
    archKey,
    checkpointPath,
    distillTeacher,
    opt = 'adamw',
    optArgs = {},
    device = 'cpu',
    resume,
    seed = 42,
    ...passed
  } = job;
  const resumed =
    resume === true && job.outputDir ? new OutputFolder(job.outputDir).latestCheckpoint : resume;
  const source = typeof resumed === 'string' ? resumed : checkpointPath;
  const pretrained = source === undefined ? undefined : fromPretrained(source, { archKey });
  const data = await loadImages(datasetPath, pretrained, imageSize);
  manualSeed(seed);
  const model = modelFor(job, pretrained, data).to(deviceOfRank(device));
  const optimizer = createOptimizer(opt, model.parameters(), optArgs);
  if (job.recipe === undefined && !resumed) {
    passed.recipe = path.join(packageRoot, 'recipes', 'dense', 'image-classification.yaml');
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
    teacher:
      distillTeacher === undefined || distillTeacher === 'self' || distillTeacher === 'disable'
        ? distillTeacher
        : fromPretrained(distillTeacher).to(deviceOfRank(device)),
    batchSize: job.batchSize ?? 64,
    trainDataset: data.train,
    evalDataset: data.validation,
    loggers: job.outputDir ? runLoggers(job.outputDir) : [],
  });
  return { ...(await trainer.train({ resume })), trainer, data };
}
