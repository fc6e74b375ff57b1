import path from 'node:path';
import { InputError, warn } from '../common/errors.js';
import { packageRoot } from '../common/files.js';
import { range } from '../common/numbers.js';
import type { Json } from '../common/objects.js';
import { findIdxFolder, type ImageDatasets, loadIdxDatasets } from '../data/idx.js';
import { type ImageFolderOptions, loadImageFolders } from '../data/image-folder.js';
import { describeSplit } from '../data/split.js';
import { counted, describeClasses, tellSummary } from '../data/summary.js';
import { deviceOfRank } from '../distributed/environment.js';
import { fromPretrained } from '../models/pretrained.js';
import { createVisionModel } from '../models/registry.js';
import { classCountOf, reorderClasses, replaceHead } from '../models/vision/classifier-head.js';
import { areNames, describeLists, labelConfig, permutationOf } from '../nn/class-names.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { labelsOf } from '../runtime/format/config.js';
import { IMAGENET } from '../runtime/images/geometry.js';
import { ownProcessingOf } from '../runtime/images/processing.js';
import type { Device } from '../tensor/device.js';
import { manualSeed } from '../tensor/random.js';
import type { Shape } from '../tensor/tensor.js';
import { runLoggers } from './loggers.js';
import { createOptimizer } from './optimizers.js';
import type { TrainerOptions, TrainResult } from './options.js';
import { OutputFolder } from './output-folder.js';
import { recordedSplit, splitMetadata } from './run-record.js';
import { Trainer } from './trainer.js';
import { UndertrainingWatch } from './undertraining.js';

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
  validationSplitPercentage?: number;
  /** Replaces the model's last layer, whatever its classes. */
  newHead?: boolean;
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
  options: ImageFolderOptions = {},
): Promise<ImageDatasets> {
  return findIdxFolder(folder)
    ? loadIdxDatasets(folder)
    : loadImageFolders(folder, { ignoreCase: true, ...options, model });
}

/** Fits the model's last layer to the data's classes, by name. Returns what the classes are called from now on. */
function joinClasses(model: Module, classes: string[], newHead: boolean): string[] {
  const count = classCountOf(model) ?? classes.length;
  if (count !== classes.length || newHead) {
    if (!newHead && count > 0) {
      warn(
        `the model has ${count} classes and the data ${classes.length}, so its last layer is replaced by an untrained one.`,
      );
    }
    replaceHead(model, classes.length);
    return classes;
  }
  const own = labelsOf(provenanceOf(model).config ?? {});
  if (!areNames(own) || own.length !== count) return classes;
  // Folders called 0, 1, 2 stand for the model's classes in their order.
  const order = permutationOf(own, classes) ?? permutationOf(range(count).map(String), classes);
  if (!order) {
    const lists = describeLists({ 'the data': classes, 'the model': own });
    throw new InputError(
      `The data's classes cannot be joined with the model's.${lists}\nIf these are the same classes, rename the folders. If they are others, pass --new-head.`,
    );
  }
  reorderClasses(model, order);
  return order.map((position) => own[position]);
}

function tellImages(
  { train, validation, classCounts, split }: ImageDatasets,
  classes: string[],
  folder: string,
): void {
  const origin = split ? describeSplit(split, true) : `of ${folder}`;
  tellSummary(
    {
      training: `${counted(train.length, 'image')} of ${folder}`,
      validation: validation.length > 0 ? `${counted(validation.length, 'image')} ${origin}` : 'none',
      classes: classCounts && describeClasses(classes, classCounts),
    },
    [],
  );
}

function modelFor(
  job: ImageClassificationJob,
  pretrained: Module | undefined,
  classes: string[],
  inputShape: Shape,
): Module {
  const isIdx = findIdxFolder(job.datasetPath) !== undefined;
  const { mean, std } = (pretrained && ownProcessingOf(provenanceOf(pretrained).config ?? {})) ?? IMAGENET;
  const config = {
    num_labels: classes.length,
    input_shape: [...inputShape],
    ...labelConfig(classes),
    ...(isIdx ? {} : { image_mean: mean, image_std: std }),
  };
  if (!pretrained) {
    return createVisionModel({ ...config, model_type: job.archKey ?? (isIdx ? 'convnet' : 'resnet18') });
  }

  provenanceOf(pretrained).config = { ...provenanceOf(pretrained).config, ...config };
  return pretrained;
}

/** Trains an image classifier on a dataset folder. */
export async function trainImageClassifier(job: ImageClassificationJob): Promise<ImageClassificationResult> {
  const {
    datasetPath,
    imageSize,
    validationSplitPercentage,
    newHead = false,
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
  const earlier = typeof resumed === 'string' ? recordedSplit(resumed) : undefined;
  const data = await loadImages(datasetPath, pretrained, {
    imageSize,
    validationSplitPercentage: earlier?.percentage ?? validationSplitPercentage,
    seed: earlier?.seed ?? seed,
    partsDuplicates: earlier?.partsDuplicates,
  });
  manualSeed(seed);
  const classes = pretrained ? joinClasses(pretrained, data.classes, newHead && !resumed) : data.classes;
  const model = modelFor(job, pretrained, classes, data.inputShape).to(deviceOfRank(device));
  tellImages(data, classes, datasetPath);
  const optimizer = createOptimizer(opt, model.parameters(), optArgs);
  if (job.recipe === undefined && !resumed) {
    passed.recipe = path.join(packageRoot, 'recipes', 'dense', 'image-classification.yaml');
    passed.recipeArgs ??= {
      init_lr: optimizer.paramGroups[0].lr,
      ...(job.epochs ? { num_epochs: job.epochs } : {}),
    };
  }
  // A recipe or a teacher changes what the loss means.
  const isPlain = job.recipe === undefined && distillTeacher === undefined && !resumed;
  const watch = isPlain ? new UndertrainingWatch(Math.log(classes.length)) : undefined;
  const trainer = new Trainer({
    callbacks: watch,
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
    evalDataset: data.validation.length > 0 ? data.validation : undefined,
    metadata: data.split && splitMetadata(data.split),
    loggers: job.outputDir ? runLoggers(job.outputDir) : [],
  });
  const result = await trainer.train({ resume });
  if (result.finished) watch?.warnIfUndertrained('Give it more --epochs');
  return { ...result, trainer, data };
}
