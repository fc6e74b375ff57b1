import { checkText, describeValue, InputError, memberOf } from '../common/errors.js';
import { checkPositiveInteger } from '../common/numbers.js';
import { checkOptions, type Json } from '../common/objects.js';
import type { Batch, Dataset } from '../data/dataset.js';
import { Module } from '../nn/module.js';
import type { Optimizer } from '../optim/optimizer.js';
import type { RecipeVariables } from '../recipe/variables.js';
import type { Logger, Resources } from '../schedule/context.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import type { Metrics, Predictions } from '../tasks/task.js';
import type { Tensor } from '../tensor/tensor.js';
import type { Precision } from './precision.js';

/** How far a run has come. */
export interface TrainingProgress {
  step: number;
  totalSteps: number;
  epoch: number;
  /** The last step's. */
  loss: number;
}

/** Called, and awaited, as a run goes on. */
export interface TrainerCallbacks {
  onStepEnd?(progress: TrainingProgress): void | Promise<void>;
  onEpochEnd?(progress: TrainingProgress): void | Promise<void>;
  onEvaluate?(metrics: Metrics, progress: TrainingProgress): void | Promise<void>;
  onSave?(checkpoint: string, progress: TrainingProgress): void | Promise<void>;
}

/** After each epoch, never, or every so many steps. */
export type Interval = 'epoch' | 'no' | number;

/** The options of `Trainer`. */
export interface TrainerOptions<Model extends Module = Module, Example = unknown> {
  model: Model;
  /** A path, YAML text, or a manager. */
  recipe?: string | URL | ScheduledModifierManager;
  recipeArgs?: RecipeVariables;
  teacher?: Resources['distillationTeacher'];
  /** A `Dataset`, or an array of examples for `collator`. */
  trainDataset?: Dataset | readonly Example[];
  evalDataset?: Dataset | readonly Example[];
  collator?: (examples: Example[]) => Batch | Promise<Batch>;
  /** By default the output's own `loss`, or else the cross-entropy of its logits. */
  loss?: (outputs: ReturnType<Model['forward']>, batch: Batch) => Tensor;
  /** What to keep of a batch's outputs for `computeMetrics`; by default the logits. */
  predict?: (outputs: ReturnType<Model['forward']>, batch: Batch) => Tensor;
  /** By default accuracy, where the labels are classes. */
  computeMetrics?: (results: Predictions) => Metrics;
  /** AdamW with its defaults, by default. */
  optimizer?: Optimizer;
  /** By default the recipe's `maxEpochs`. */
  epochs?: number;
  /** On each rank; 32 by default. */
  batchSize?: number;
  evalBatchSize?: number;
  gradientAccumulationSteps?: number;
  maxGradNorm?: number;
  /** Mixed precision for training. On a CPU, `'fp16'` falls back to float32 with a note. */
  precision?: Precision;
  /** For shuffling, augmentation and dropout; 42 by default. */
  seed?: number;
  /** Without it, nothing is saved. */
  outputDir?: string;
  overwriteOutputDir?: boolean;
  /** `'epoch'` by default. The end of a run, and a stop, are always saved. */
  saveEvery?: Interval;
  /** How many `checkpoint-STEP` folders to keep; 2 by default. */
  saveTotalLimit?: number;
  /** `'no'` by default. The end of a run is always evaluated. */
  evaluateEvery?: Interval;
  /** How often loggers get the mean loss; every 10 steps by default. */
  logEvery?: Interval;
  loggers?: readonly Logger[];
  callbacks?: TrainerCallbacks | readonly TrainerCallbacks[];
  /** Stops training after the current step. */
  signal?: AbortSignal;
  /** Stored in checkpoints. */
  metadata?: Readonly<Record<string, Json>>;
  /** Shows a progress bar on stderr: `true`, or its label. */
  progress?: boolean | string;
}

const OPTION_NAMES = (
  'model recipe recipeArgs teacher trainDataset evalDataset collator loss predict computeMetrics optimizer epochs ' +
  'batchSize evalBatchSize gradientAccumulationSteps maxGradNorm seed outputDir overwriteOutputDir saveEvery ' +
  'saveTotalLimit evaluateEvery logEvery loggers callbacks signal metadata progress precision'
).split(' ');

/** Refuses, before any work, options that would fail later in some other place. */
export function checkTrainerOptions<Model extends Module, Example>(
  options: TrainerOptions<Model, Example>,
): void {
  checkOptions('Trainer', options, OPTION_NAMES);
  const { model, recipe, recipeArgs, outputDir, loggers } = options;
  if (!(model instanceof Module)) {
    throw new TypeError(`The Trainer's model must be an nn.Module, but got ${describeValue(model)}.`);
  }
  if (recipeArgs !== undefined && (recipe === undefined || recipe instanceof ScheduledModifierManager)) {
    throw new InputError('Recipe arguments need a recipe file or text to apply to.');
  }
  for (const name of ['saveEvery', 'evaluateEvery', 'logEvery'] as const) {
    const interval = options[name] ?? 'no';
    if (interval !== 'epoch' && interval !== 'no') {
      checkPositiveInteger(`${name}, unless 'epoch' or 'no',`, interval);
    }
  }
  for (const name of ['collator', 'loss', 'predict', 'computeMetrics'] as const) {
    const given: unknown = options[name];
    if (given && typeof given !== 'function') {
      throw new InputError(`The Trainer's ${name} must be a function, but got ${describeValue(given)}.`);
    }
  }
  if (outputDir !== undefined) checkText("The Trainer's outputDir", outputDir);
  const areLoggers =
    Array.isArray(loggers) && loggers.every((logger) => typeof memberOf(logger, 'log') === 'function');
  if (loggers && !areLoggers) {
    throw new InputError("The Trainer's loggers must be a list of objects with a log method.");
  }
}

/** What `train` did. */
export interface TrainResult extends TrainingProgress {
  /** False when `signal` stopped the run. */
  finished: boolean;
  /** Of a finished run with an `evalDataset`. */
  metrics?: Metrics;
  /** The last one saved. */
  checkpoint?: string;
}
