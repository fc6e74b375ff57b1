import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { describeValue, InputError, memberOf } from '../common/errors.js';
import { checkBetween, checkPositiveInteger, deriveSeed, sum } from '../common/numbers.js';
import { checkOptions, mapKeys, toList } from '../common/objects.js';
import { Progress } from '../common/progress.js';
import { stepAtOrAfter } from '../common/timetable.js';
import type { Batch, Dataset } from '../data/dataset.js';
import { loadBatches, type LoadedBatch } from '../data/loader.js';
import { join, type ProcessGroup } from '../distributed/process-group.js';
import { writeCheckpoint } from '../formats/checkpoint.js';
import { deviceOf, type Inputs, runModel } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { provenanceOf } from '../nn/provenance.js';
import { clipGradNorm } from '../nn/utils.js';
import { AdamW } from '../optim/adam.js';
import type { Optimizer } from '../optim/optimizer.js';
import type { Logger } from '../schedule/context.js';
import { ScheduledModifierManager } from '../schedule/manager.js';
import type { Metrics } from '../tasks/task.js';
import { getRngState, manualSeed, setRngState } from '../tensor/random.js';
import { tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { evaluate, type Evaluation } from './evaluate.js';
import { GradientBatches } from './gradient-batches.js';
import { defaultLoss, moveBatch } from './objective.js';
import {
  checkTrainerOptions,
  type Interval,
  type TrainerCallbacks,
  type TrainerOptions,
  type TrainingProgress,
  type TrainResult,
} from './options.js';
import { OutputFolder } from './output-folder.js';
import { autocastFor } from './precision.js';
import { checkAgreement } from './replicas.js';
import { accumulateGradients, checkWeightsFinite } from './step.js';
import { readableRecipeOf, restoreRun, type TrainingState, wholeRecipe } from './training-state.js';

/**
 * Trains a model under a recipe, evaluates it, and saves checkpoints that resume exactly.
 *
 * @example
 * ```ts
 * import { data, models, Trainer } from 'sparsetorch';
 *
 * const { train, validation } = data.loadIdxDatasets('data/fashion-mnist');
 * const trainer = new Trainer({
 *   model: new models.ConvNet(),
 *   trainDataset: train,
 *   evalDataset: validation,
 *   epochs: 1,
 * });
 * console.log((await trainer.train()).metrics);
 * ```
 */
export class Trainer<Model extends Module = Module, Example = unknown> {
  readonly model: Model;
  readonly optimizer: Optimizer;
  manager: ScheduledModifierManager;

  private readonly batchSize: number;
  private readonly accumulation: number;
  private readonly output: OutputFolder | undefined;
  private readonly loss: Evaluation['loss'];
  private readonly autocast: ReturnType<typeof autocastFor>;
  private readonly group: ProcessGroup;
  /** Rank 0 alone logs and writes. */
  private readonly loggers: readonly Logger[];
  private savedStep: number | undefined;
  private earlierRecipe: string | null;
  private seed: number;
  private epochs: number;
  private progress: TrainingProgress = { step: 0, totalSteps: 0, epoch: 0, loss: NaN };
  private gradSampler: GradientBatches | undefined;
  private isTraining = false;

  constructor(private readonly options: TrainerOptions<Model, Example>) {
    checkTrainerOptions(options);
    const {
      model,
      recipe,
      recipeArgs,
      batchSize = 32,
      gradientAccumulationSteps = 1,
      seed = 42,
      outputDir,
    } = options;

    this.model = model;
    this.optimizer = options.optimizer ?? new AdamW(model.parameters());
    this.manager =
      recipe === undefined || recipe instanceof ScheduledModifierManager
        ? (recipe ?? new ScheduledModifierManager())
        : ScheduledModifierManager.fromYaml(recipe, { recipeVariables: recipeArgs });
    this.batchSize = checkPositiveInteger('batchSize', batchSize);
    this.accumulation = checkPositiveInteger('gradientAccumulationSteps', gradientAccumulationSteps);
    checkPositiveInteger('evalBatchSize', options.evalBatchSize ?? batchSize);
    checkPositiveInteger('saveTotalLimit', options.saveTotalLimit ?? 1);
    this.output = outputDir === undefined ? undefined : new OutputFolder(outputDir);
    this.loss = (options.loss as Evaluation['loss'] | undefined) ?? defaultLoss;
    this.autocast = autocastFor(options.precision ?? 'fp32', deviceOf(model));
    this.earlierRecipe = readableRecipeOf(model);
    this.seed = seed;
    this.epochs = checkBetween('epochs', options.epochs ?? this.manager.maxEpochs, 0);
    this.group = join();
    this.loggers = this.group.rank === 0 ? (options.loggers ?? []) : [];
  }

  private dataset(name: 'trainDataset' | 'evalDataset', given = this.options[name]): Dataset {
    const isDataset =
      Array.isArray(given satisfies unknown) || typeof memberOf(given, 'batch') === 'function';
    if (given !== undefined && !isDataset) {
      const remedy = typeof given === 'string' ? ' Read a file with `await data.readTable(path)`.' : '';
      throw new InputError(
        `The Trainer's ${name} must be a Dataset or an array of examples, but got ${describeValue(given)}.${remedy}`,
      );
    }
    if (!given?.length) throw new InputError(`The Trainer's ${name} is ${given ? 'empty' : 'missing'}.`);
    if ('batch' in given) return given;
    const { collator } = this.options;
    if (!collator) {
      throw new InputError(`${name} is an array, so the Trainer needs a collator to make batches of it.`);
    }
    return { length: given.length, batch: (indices) => collator(indices.map((index) => given[index])) };
  }

  /** The mean loss and the metrics, on `evalDataset` or the given one. */
  async evaluate(dataset?: Dataset | readonly Example[]): Promise<Metrics> {
    const { evalBatchSize: batchSize = this.batchSize, computeMetrics } = this.options;
    const predict = this.options.predict as Evaluation['predict'];
    return evaluate(
      this.model,
      this.dataset('evalDataset', dataset),
      { batchSize, loss: this.loss, predict, computeMetrics },
      this.group,
    );
  }

  /** Writes a new checkpoint folder. One saved during training can be resumed. Only rank 0 writes. */
  save(folder: string): void {
    if (this.group.rank > 0) return;
    const { metadata } = this.options;
    tidy(() =>
      writeCheckpoint(
        this.model,
        folder,
        this.isTraining
          ? { metadata, recipe: wholeRecipe(this.earlierRecipe, this.manager), trainingState: this.state() }
          : { metadata },
      ),
    );
  }

  /** `resume` is a checkpoint's or a run's folder, or `true` for the latest in `outputDir`, if any. */
  async train(options: { resume?: boolean | string } = {}): Promise<TrainResult> {
    checkOptions('train', options, ['resume']);
    if (this.isTraining) throw new InputError('This Trainer is training already. Await its train() first.');
    const dataset = this.dataset('trainDataset');
    if (this.options.evalDataset) this.dataset('evalDataset');
    const stepsPerEpoch = Math.ceil(dataset.length / (this.batchSize * this.accumulation * this.group.size));
    this.isTraining = true;
    try {
      await this.begin(dataset, stepsPerEpoch, options.resume ?? false);
      const checkpoint = await this.runSteps(dataset, stepsPerEpoch);
      if (this.progress.step < this.progress.totalSteps) {
        return { ...this.progress, finished: false, checkpoint };
      }
      if (checkpoint && this.group.rank === 0) this.output?.publish(checkpoint);
      provenanceOf(this.model).recipe = wholeRecipe(this.earlierRecipe, this.manager);
      this.manager.finalize(this.model);
      const metrics = this.options.evalDataset && (await this.evaluateAndReport());
      return { ...this.progress, finished: true, metrics, checkpoint };
    } finally {
      this.manager.detach();
      for (const logger of this.loggers) logger.flush?.();
      this.isTraining = false;
    }
  }

  private async begin(dataset: Dataset, stepsPerEpoch: number, resume: boolean | string): Promise<void> {
    const { teacher: distillationTeacher, overwriteOutputDir = false } = this.options;
    const { group, loggers } = this;
    if (resume === true && !this.output) {
      throw new InputError('To resume, pass the checkpoint or set outputDir.');
    }
    const source = resume === true ? this.output?.latestCheckpoint : resume || undefined;
    const continuesHere = source !== undefined && this.output?.holds(source);
    if (group.rank === 0) this.output?.claim({ overwrite: overwriteOutputDir || continuesHere === true });

    const state = source === undefined ? undefined : this.restore(source, dataset);
    if (this.epochs === 0) {
      throw new InputError(
        'Nothing says how long to train. Set epochs, or add an EpochRangeModifier to the recipe.',
      );
    }
    const step = state?.manager.step ?? 0;
    const tensors = this.model.namedState();
    checkAgreement(group, {
      'data or batch size': this.batching(dataset),
      'recipe or seed': [this.manager.toYaml(), this.epochs, this.seed],
      'step to resume from': step,
      model: tensors.map(([name, { shape, dtype }]) => [name, shape, dtype]),
    });
    group.broadcast(tensors.map(([, tensor]) => tensor));
    const calibrationData = await this.calibrationData(dataset);
    const gradSampler = new GradientBatches(dataset, this.batchSize, (loaded) => {
      const batch = moveBatch(loaded, deviceOf(this.model));
      return this.loss(runModel(this.model, batch.inputs), batch);
    });
    this.gradSampler = gradSampler;
    if (!state) await gradSampler.load(this.manager.gradientNeeds(), this.seed, 0);
    manualSeed(this.seed);
    this.manager.modify(this.model, this.optimizer, {
      stepsPerEpoch,
      loggers,
      distillationTeacher,
      calibrationData,
      gradSampler,
    });
    if (state) setRngState(state.rng);
    this.savedStep = continuesHere ? step : undefined;
    this.progress = {
      step,
      totalSteps: stepAtOrAfter(this.epochs * stepsPerEpoch),
      epoch: step / stepsPerEpoch,
      loss: state?.loss ?? NaN,
    };
    if (group.rank === 0) this.output?.discardAfter(continuesHere ? step : -1);
  }

  private async calibrationData(dataset: Dataset): Promise<Inputs[]> {
    const wanted = Math.max(0, ...this.manager.modifiers.map((modifier) => modifier.calibrationBatches));
    const inputs: Inputs[] = [];
    if (wanted === 0) return inputs;
    const training = { seed: this.seed, epoch: -1 };
    for await (const batch of loadBatches(dataset, { batchSize: this.batchSize, training })) {
      inputs.push(moveBatch(batch, deviceOf(this.model)).inputs);
      if (inputs.length === wanted) break;
    }
    return inputs;
  }

  private batching(dataset: Dataset): string {
    return `${dataset.length} examples in batches of ${this.batchSize}, accumulating ${this.accumulation}${this.group.size > 1 ? `, on ${this.group.size} ranks` : ''}`;
  }

  private restore(source: string, dataset: Dataset): TrainingState {
    const recipe = this.options.recipe === undefined ? undefined : this.manager.toYaml();
    const state = restoreRun(source, this.model, this.optimizer, {
      batching: this.batching(dataset),
      recipe,
    });
    if (recipe === undefined) this.manager = ScheduledModifierManager.fromYaml(state.recipe);
    this.manager.loadStateDict(state.manager);
    this.seed = state.seed;
    this.earlierRecipe = state.earlierRecipe;
    this.epochs = this.options.epochs ?? state.epochs;
    return state;
  }

  private state(): TrainingState {
    const { earlierRecipe, epochs, seed } = this;
    return {
      recipe: this.manager.toYaml(),
      earlierRecipe,
      epochs,
      seed,
      batching: this.batching(this.dataset('trainDataset')),
      loss: this.progress.loss,
      manager: this.manager.stateDict(),
      optimizer: this.optimizer.stateDict(),
      rng: getRngState(),
    };
  }

  /** Each step's batches, from the current step on. */
  private async *steps(dataset: Dataset, stepsPerEpoch: number): AsyncGenerator<LoadedBatch[]> {
    const { batchSize, accumulation, seed } = this;
    const firstEpoch = Math.floor(this.progress.step / stepsPerEpoch);
    const doneInFirst = (this.progress.step % stepsPerEpoch) * accumulation;
    for (let epoch = firstEpoch; ; epoch++) {
      const skip = epoch === firstEpoch ? doneInFirst : 0;
      const batches: LoadedBatch[] = [];
      for await (const batch of loadBatches(dataset, {
        batchSize,
        training: { seed, epoch },
        skip,
        ranks: this.group,
      })) {
        batches.push(batch);
        if (batches.length === accumulation) yield batches.splice(0);
      }
      if (batches.length > 0) yield batches;
    }
  }

  /** Returns the last checkpoint. */
  private async runSteps(dataset: Dataset, stepsPerEpoch: number): Promise<string | undefined> {
    const {
      signal,
      progress: label,
      saveEvery = 'epoch',
      evaluateEvery = 'no',
      logEvery = 10,
    } = this.options;
    const { totalSteps } = this.progress;
    const isOver = (): boolean =>
      this.progress.step >= totalSteps || this.group.sumNumbers([signal?.aborted ? 1 : 0])[0] > 0;
    const isDue = (interval: Interval): boolean =>
      interval !== 'no' && this.progress.step % (interval === 'epoch' ? stepsPerEpoch : interval) === 0;
    const bar =
      label && this.group.rank === 0
        ? new Progress(label === true ? 'training' : label, totalSteps, this.progress.step)
        : undefined;
    const losses: number[] = [];
    let runningLoss: number | undefined;
    this.model.train();
    try {
      for await (const batches of isOver() ? [] : this.steps(dataset, stepsPerEpoch)) {
        const step = this.progress.step + 1;
        await this.gradSampler?.load(this.manager.gradientNeeds(), this.seed, step);
        const loss = this.trainStep(batches, step);
        if (step === totalSteps) this.manager.conclude();
        this.progress = { step, totalSteps, epoch: step / stepsPerEpoch, loss };
        runningLoss = 0.95 * (runningLoss ?? loss) + 0.05 * loss;
        bar?.update(step, `epoch ${this.progress.epoch.toFixed(1)} | loss ${runningLoss.toFixed(3)}`);
        losses.push(loss);
        if (isDue(logEvery)) this.log({ loss: sum(losses) / losses.splice(0).length });
        await this.notify((callbacks) => callbacks.onStepEnd?.(this.progress));
        if (isDue('epoch')) await this.notify((callbacks) => callbacks.onEpochEnd?.(this.progress));
        if (this.options.evalDataset && isDue(evaluateEvery) && step < totalSteps) {
          await this.evaluateAndReport();
        }
        if (isDue(saveEvery)) await this.saveStep();
        await yieldToEventLoop();
        if (isOver()) break;
      }
    } finally {
      bar?.stop();
    }
    return this.saveStep();
  }

  private lossOf(batch: Batch): Tensor {
    const { inputs: studentInputs, teacherInputs } = batch;
    return this.autocast(() => {
      const studentOutputs = runModel(this.model, studentInputs);
      return this.manager.lossUpdate(this.loss(studentOutputs, batch), {
        studentInputs,
        studentOutputs,
        teacherInputs,
      });
    });
  }

  private trainStep(batches: LoadedBatch[], step: number): number {
    // A checkpoint holds one CPU generator. Other ranks and devices resume alike by a seed for each step.
    if (this.group.size > 1 || deviceOf(this.model) !== 'cpu') {
      manualSeed(deriveSeed(this.seed, this.group.rank, step));
    }
    this.optimizer.zeroGrad();
    const loss = accumulateGradients(this.model, batches, (batch) => this.lossOf(batch), this.group, step);
    if (this.options.maxGradNorm) clipGradNorm(this.model.parameters(), this.options.maxGradNorm);
    this.optimizer.step();
    return loss;
  }

  private async saveStep(): Promise<string | undefined> {
    const { step } = this.progress;
    const folder = this.output?.checkpointAt(step);
    if (!folder || step === this.savedStep) return folder;
    checkWeightsFinite(this.model, step);
    this.savedStep = step;
    if (this.group.rank > 0) return folder;
    this.save(folder);
    this.output?.keepLatest(this.options.saveTotalLimit ?? 2);
    await this.notify((callbacks) => callbacks.onSave?.(folder, this.progress));
    return folder;
  }

  private async evaluateAndReport(): Promise<Metrics> {
    const metrics = await this.evaluate();
    this.log(mapKeys(metrics, (name) => `eval/${name}`));
    await this.notify((callbacks) => callbacks.onEvaluate?.(metrics, this.progress));
    return metrics;
  }

  private log(values: Metrics): void {
    for (const logger of this.loggers) {
      logger.log({ step: this.progress.step, epoch: this.progress.epoch, values });
    }
  }

  private async notify(
    tell: (callbacks: TrainerCallbacks) => void | Promise<void> | undefined,
  ): Promise<void> {
    for (const callbacks of toList(this.options.callbacks ?? [])) await tell(callbacks);
  }
}
