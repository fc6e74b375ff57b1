import { describeValue, InputError, memberOf } from '../common/errors.js';
import { checkBetween, checkPositiveInteger } from '../common/numbers.js';
import { checkOptions, type Json } from '../common/objects.js';
import { setOldReach } from '../match/parameters.js';
import type { HookHandle } from '../nn/hooks.js';
import type { Inputs } from '../nn/inputs.js';
import { checkModule, type Module } from '../nn/module.js';
import { Optimizer } from '../optim/optimizer.js';
import { readRecipe, type Recipe, type Stage } from '../recipe/read.js';
import type { RecipeVariables } from '../recipe/variables.js';
import { writeRecipe } from '../recipe/write.js';
import { zeros } from '../tensor/create.js';
import type { Tensor } from '../tensor/tensor.js';
import type { GradientNeed, Logger, LossInputs, Resources } from './context.js';
import { Modifier } from './modifier.js';
import { copyModifier, createModifier } from './registry.js';
import { type ManagerState, Run } from './run.js';

/** Modifiers to add after the recipe's own, values for its variables, and metadata to add. */
export interface FromYamlOptions {
  addModifiers?: readonly Modifier[];
  recipeVariables?: RecipeVariables;
  metadata?: Readonly<Record<string, Json>>;
}

/** The options of `modify`. */
export interface ModifyOptions extends Resources {
  /** Optimizer steps, not batches: divide by any gradient accumulation. */
  stepsPerEpoch: number;
  /** Where in the recipe to begin; 0 by default. */
  epoch?: number;
  loggers?: readonly Logger[];
}

/** The options of `apply`. */
export interface ApplyOptions extends Resources {
  /** How far into the recipe to go; to its end by default. */
  epoch?: number;
  loggers?: readonly Logger[];
}

const RESOURCES = ['distillationTeacher', 'calibrationData', 'gradSampler'];
/** One-shot application has no steps; this many an epoch resolves any recipe's times. */
const ONE_SHOT_STEPS = 1_000_000;
const LAST_EPOCH = 1e9;

const managedOptimizers = new WeakSet<object>();

function checkResources({ calibrationData: data }: Resources): void {
  if (!data || (typeof data !== 'string' && memberOf(data, Symbol.iterator))) return;
  throw new InputError(`calibrationData must be a list of batches, but got ${describeValue(data)}.`);
}

/**
 * Runs a recipe's modifiers over a model, in step with its optimizer or in one shot.
 *
 * @example
 * ```ts
 * import { models, ScheduledModifierManager } from 'sparsetorch';
 *
 * const recipe = 'modifiers: [!GMPruningModifier { params: __ALL_PRUNABLE__, final_sparsity: 0.5, end_epoch: 0 }]';
 * ScheduledModifierManager.fromYaml(recipe).apply(new models.ConvNet());
 * ```
 */
export class ScheduledModifierManager {
  private recipe: Recipe<Modifier>;
  private run: Run | undefined;
  private hooks: HookHandle[] = [];
  private stateToResume: ManagerState | undefined;

  constructor(modifiers: readonly Modifier[] = [], options: Pick<FromYamlOptions, 'metadata'> = {}) {
    checkOptions('ScheduledModifierManager', options, ['metadata']);
    if (!Array.isArray(modifiers) || !modifiers.every((modifier) => modifier instanceof Modifier)) {
      throw new TypeError('The manager takes an array of modifiers. For a recipe, use fromYaml().');
    }
    this.recipe = {
      metadata: { ...options.metadata },
      stages: modifiers.length > 0 ? [{ modifiers: [...modifiers] }] : [],
    };
  }

  /** `source` is a YAML or Markdown file, a checkpoint's folder, or the recipe's text. */
  static fromYaml(source: string | URL, options: FromYamlOptions = {}): ScheduledModifierManager {
    checkOptions('fromYaml', options, ['addModifiers', 'recipeVariables', 'metadata']);
    const { version, metadata, stages } = readRecipe(source, options.recipeVariables);
    const manager = new ScheduledModifierManager(options.addModifiers, {
      metadata: { ...metadata, ...options.metadata },
    });
    manager.recipe.version = version;
    manager.recipe.stages.unshift(
      ...stages.map(({ name, modifiers }) => ({ name, modifiers: modifiers.map(createModifier) })),
    );
    return manager;
  }

  /** One recipe that runs `base` and then, in stages of its own, `next`, delayed to `base`'s end. */
  static composeStaged(
    base: ScheduledModifierManager,
    next: ScheduledModifierManager,
  ): ScheduledModifierManager {
    const delay = base.maxEpochs;
    const stages: Stage<Modifier>[] = [];
    const append = (
      { name, modifiers }: Stage<Modifier>,
      changes: (modifier: Modifier) => Record<string, Json>,
    ): void => {
      let unique = name ?? `stage_${stages.length}`;
      while (stages.some((stage) => stage.name === unique)) unique += `_${stages.length}`;
      stages.push({
        name: unique,
        modifiers: modifiers.map((modifier) => copyModifier(modifier, changes(modifier))),
      });
    };
    for (const stage of base.recipe.stages) append(stage, (modifier) => modifier.endedAt(delay));
    for (const stage of next.recipe.stages) append(stage, (modifier) => modifier.delayedBy(delay));
    const composed = new ScheduledModifierManager();
    composed.recipe = {
      version: next.version ?? base.version,
      metadata: { ...base.metadata, ...next.metadata },
      stages,
    };
    return composed;
  }

  /** Of all stages, in the recipe's order. */
  get modifiers(): readonly Modifier[] {
    return this.recipe.stages.flatMap((stage) => stage.modifiers);
  }

  get stageNames(): string[] {
    return this.recipe.stages.flatMap((stage) => stage.name ?? []);
  }

  get version(): Json | undefined {
    return this.recipe.version;
  }

  get metadata(): Record<string, Json> {
    return this.recipe.metadata;
  }

  private namedEpochs(): number[] {
    return this.modifiers
      .flatMap((modifier) => [modifier.startEpoch, modifier.endEpoch])
      .filter((epoch) => epoch >= 0);
  }

  /** The earliest start; a modifier that starts at once counts only if no other names an epoch. */
  get minEpochs(): number {
    const starts = this.modifiers.map((modifier) => modifier.startEpoch).filter((epoch) => epoch >= 0);
    return starts.length > 0 ? Math.min(...starts) : 0;
  }

  /** The last epoch that the recipe names, or 0: how long to train. */
  get maxEpochs(): number {
    return Math.max(0, ...this.namedEpochs());
  }

  /** Optimizer steps so far, over `stepsPerEpoch`. */
  get epoch(): number {
    return this.run ? this.run.step / this.run.options.stepsPerEpoch : 0;
  }

  /** Reads back as the same recipe. Variables are written as their values. */
  toYaml(): string {
    const stages = this.recipe.stages.map(({ name, modifiers }) => ({
      name,
      modifiers: modifiers.map((modifier) => modifier.toEntry()),
    }));
    return writeRecipe({ ...this.recipe, stages });
  }

  private checkIdle(): void {
    if (this.run) {
      throw new InputError(
        'This manager is running already. Call finalize() first, or load the recipe again.',
      );
    }
  }

  private running(method: string): Run {
    if (!this.run) throw new InputError(`Call modify() before ${method}().`);
    return this.run;
  }

  /** Hooks `optimizer` in place, so that each of its steps advances the recipe, and returns it. */
  modify<Given extends Optimizer>(model: Module, optimizer: Given, options: ModifyOptions): Given {
    checkOptions('modify', options, ['stepsPerEpoch', 'epoch', 'loggers', ...RESOURCES]);
    checkResources(options);
    if (!(optimizer instanceof Optimizer)) {
      throw new TypeError(`Expected an optimizer, but got ${describeValue(optimizer)}.`);
    }
    this.checkIdle();
    if (managedOptimizers.has(optimizer)) {
      throw new InputError('Another manager runs on this optimizer. Call its finalize() first.');
    }
    const { epoch = 0, loggers = [], ...rest } = options;
    const step = Math.round(
      checkBetween('epoch', epoch, 0) * checkPositiveInteger('stepsPerEpoch', options.stepsPerEpoch),
    );
    setOldReach(
      checkModule(model),
      this.stateToResume !== undefined && !this.stateToResume.reachesAllWeights,
    );
    const run = new Run(this.modifiers, { ...rest, model, optimizer, loggers });
    if (this.stateToResume) run.loadStateDict(this.stateToResume);
    else run.advanceTo(step);
    this.run = run;
    this.stateToResume = undefined;
    this.hooks = [
      optimizer.registerStepPreHook(() => run.beforeOptimizerStep()),
      optimizer.registerStepPostHook(() => run.afterOptimizerStep()),
    ];
    managedOptimizers.add(optimizer);
    return optimizer;
  }

  /**
   * Advances the recipe by one step, and leaves the optimizer alone. Where the number of batches
   * that are accumulated varies, count `stepsPerEpoch` in batches, and call this after each batch
   * that has no `optimizer.step()`.
   */
  emulatedStep(): void {
    const run = this.running('emulatedStep');
    run.advanceTo(run.step + 1);
  }

  /** The loss to call `backward` on, after the modifiers that add to it. */
  lossUpdate(loss: Tensor, batch: LossInputs = {}): Tensor {
    return this.running('lossUpdate').lossUpdate(loss, batch);
  }

  /** Applies the recipe at once, with no training. */
  apply(model: Module, options: ApplyOptions = {}): void {
    checkOptions('apply', options, ['epoch', 'loggers', ...RESOURCES]);
    checkResources(options);
    this.checkIdle();
    const { epoch = Infinity, loggers = [], ...resources } = options;
    const run = new Run(this.modifiers, {
      ...resources,
      model: checkModule(model),
      stepsPerEpoch: ONE_SHOT_STEPS,
      loggers,
    });
    run.advanceTo(Math.ceil(checkBetween('epoch', Math.min(epoch, LAST_EPOCH), 0) * ONE_SHOT_STEPS));
    run.finalize();
  }

  /** Gives a fresh model the structure that the recipe had built by `epoch`, so that saved weights load. */
  applyStructure(model: Module, options: { epoch?: number } = {}): void {
    checkOptions('applyStructure', options, ['epoch']);
    for (const modifier of this.modifiers) {
      if (modifier.startEpoch <= (options.epoch ?? Infinity)) modifier.applyStructure(checkModule(model));
    }
  }

  /** @internal Raises what `modify` would of this model, and changes nothing. */
  checkAgainst(model: Module, calibrationData: Inputs[] = []): void {
    new Run(this.modifiers, {
      model,
      stepsPerEpoch: ONE_SHOT_STEPS,
      loggers: [],
      distillationTeacher: 'disable',
      calibrationData,
      gradSampler: { batches: () => [], loss: () => zeros([]) },
    });
  }

  /** @internal What the next step's updates will ask of `gradSampler`; before a run, what any may. */
  gradientNeeds(): GradientNeed[] {
    return (
      this.run?.dueAt(this.run.step + 1) ?? this.modifiers.filter(({ startEpoch }) => startEpoch <= 0)
    ).flatMap(({ gradientNeed }) => gradientNeed ?? []);
  }

  /** @internal Makes the changes that wait for the recipe's end, so that the last checkpoint has them. */
  conclude(): void {
    this.run?.conclude();
  }

  /** Zeroes the pruned weights in a copy of the model, such as its moving average. */
  applyMasks(copy: Module): void {
    this.running('applyMasks');
    for (const modifier of this.modifiers) modifier.maskCopy(checkModule(copy));
  }

  /** Removes every hook and leaves the zeros. Warns of targets that were not reached. */
  finalize(model?: Module): void {
    if (model && this.run && model !== this.run.options.model) {
      throw new InputError('finalize() takes the model that modify() was given.');
    }
    this.run?.finalize();
    this.detach();
  }

  /** @internal Lets go of the optimizer, for a run that was stopped and will be resumed elsewhere. */
  detach(): void {
    for (const hook of this.hooks.splice(0)) hook.remove();
    if (this.run?.options.optimizer) managedOptimizers.delete(this.run.options.optimizer);
    this.run = undefined;
  }

  /** The step, and each modifier's state, masks included. */
  stateDict(): ManagerState {
    return this.running('stateDict').stateDict();
  }

  /** Call it before `modify`, which then resumes from the state and leaves the loaded weights alone. */
  loadStateDict(state: ManagerState): void {
    if (this.run) this.run.loadStateDict(state);
    else this.stateToResume = state;
  }
}
