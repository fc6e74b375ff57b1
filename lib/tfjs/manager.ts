import type * as Tf from '@tensorflow/tfjs';
import { describeValue, InputError, memberOf } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { type FromYamlOptions, ScheduledModifierManager as Recipe } from '../schedule/manager.js';
import type { Modifier } from '../schedule/modifier.js';
import { MaskedLayer, removePruningMasks } from './masked-layer.js';
import { leafLayers, tf } from './tf.js';
import { type NamedVariable, type RunSettings, VariableRun } from './variable-run.js';

/** What `modify` returns. */
export interface ModifiedModel<Model, Optimizer> {
  model: Model;
  optimizer: Optimizer;
  /** For `fit` and `fitDataset`: they pass the loss and metrics to the loggers. */
  callbacks: Tf.CustomCallbackArgs[];
}

/** The settings of `createOps`. */
export interface OpsSettings extends RunSettings {
  /** Every variable that exists, by default. */
  variables?: readonly Tf.Variable[];
  /** Gets the recipe's learning rate. */
  optimizer?: Tf.Optimizer;
}

/** Drives a recipe from a hand-written loop. */
export interface Ops {
  /** Call it after each optimizer step. */
  run(): void;
  readonly learningRate: number | undefined;
}

const SETTINGS = ['stepsPerEpoch', 'epoch', 'loggers'];

/** Runs a recipe over a TensorFlow.js model, or over plain variables. */
export class ScheduledModifierManager {
  private recipe: Recipe;
  private run: VariableRun | undefined;
  private readonly undo: (() => void)[] = [];

  constructor(modifiers: readonly Modifier[] = []) {
    this.recipe = new Recipe(modifiers);
  }

  static fromYaml(source: string | URL, options: FromYamlOptions = {}): ScheduledModifierManager {
    const manager = new ScheduledModifierManager();
    manager.recipe = Recipe.fromYaml(source, options);
    return manager;
  }

  get modifiers(): readonly Modifier[] {
    return this.recipe.modifiers;
  }

  get minEpochs(): number {
    return this.recipe.minEpochs;
  }

  get maxEpochs(): number {
    return this.recipe.maxEpochs;
  }

  toYaml(): string {
    return this.recipe.toYaml();
  }

  private begin(
    variables: NamedVariable[],
    optimizer: Tf.Optimizer | undefined,
    settings: RunSettings,
  ): VariableRun {
    if (this.run) {
      throw new InputError('This manager is running already. Call finalize() or completeGraph() first.');
    }
    this.run = new VariableRun(this.modifiers, variables, optimizer, settings);
    return this.run;
  }

  /** Hooks `optimizer` in place, so that each step of `fit`, `fitDataset` or `trainOnBatch` advances the recipe. */
  modify<Model extends Tf.LayersModel, Optimizer extends Tf.Optimizer>(
    model: Model,
    optimizer: Optimizer,
    settings: RunSettings,
  ): ModifiedModel<Model, Optimizer> {
    checkOptions('modify', settings, SETTINGS);
    if (!(model instanceof tf.LayersModel)) {
      throw new TypeError(`Expected a LayersModel, but got ${describeValue(model)}.`);
    }
    if (!(optimizer instanceof tf.Optimizer)) {
      throw new TypeError(
        `Expected an optimizer such as tf.train.adam(), but got ${describeValue(optimizer)}.`,
      );
    }
    const trainable = new Set(model.trainableWeights);
    const weights = model.weights.filter(({ dtype }) => dtype === 'float32');
    const variables = weights.map((weight) => ({
      name: `${weight.originalName}:0`,
      variable: weight.read() as Tf.Variable,
      trainable: trainable.has(weight),
    }));
    const run = this.begin(variables, optimizer, settings);
    this.makeTrainable(model, run.thawed);

    const applyGradients = optimizer.applyGradients.bind(optimizer);
    optimizer.applyGradients = (gradients) => {
      applyGradients(gradients);
      run.afterStep();
    };
    this.undo.push(() => Reflect.deleteProperty(optimizer, 'applyGradients'));
    const onEpochEnd = (_epoch: number, logs: Tf.Logs = {}): void => run.log({ ...logs });
    return { model, optimizer, callbacks: [{ onEpochEnd }] };
  }

  /** Keras decides at `compile` what gets gradients. Until their time comes, the run holds these still. */
  private makeTrainable(model: Tf.LayersModel, thawed: readonly NamedVariable[]): void {
    const layers = leafLayers(model).filter(
      (layer) =>
        !layer.trainable &&
        layer.weights.some((weight) => thawed.some(({ variable }) => variable === weight.read())),
    );
    const setTrainable = (trainable: boolean): void => {
      for (const layer of layers) layer.trainable = trainable;
      // A Sequential trains through a model inside it.
      if (model.optimizer) {
        Object.assign(memberOf(model, 'model') ?? model, {
          collectedTrainableWeights: model.trainableWeights,
        });
      }
    };
    setTrainable(true);
    this.undo.push(() => setTrainable(false));
  }

  /** Removes the hooks and leaves the zeros. Returns a model with no `MaskedLayer`: this one, if it has none. */
  finalize(model: Tf.LayersModel): Tf.LayersModel {
    this.completeGraph();
    return leafLayers(model).some((layer) => layer instanceof MaskedLayer)
      ? removePruningMasks(model)
      : model;
  }

  /** For a hand-written loop over variables, which a recipe names as `NAME` or `NAME:0`. */
  createOps(settings: OpsSettings): Ops {
    checkOptions('createOps', settings, [...SETTINGS, 'variables', 'optimizer']);
    const { variables = Object.values(tf.engine().registeredVariables), optimizer, ...rest } = settings;
    const named = variables
      .filter(({ dtype }) => dtype === 'float32')
      .map((variable) => ({ name: `${variable.name}:0`, variable, trainable: variable.trainable }));
    const run = this.begin(named, optimizer, rest);
    for (const { variable } of run.thawed) {
      variable.trainable = true;
      this.undo.push(() => {
        variable.trainable = false;
      });
    }
    return {
      run: () => {
        if (this.run !== run) {
          throw new InputError('These ops ended with completeGraph(). Call createOps() again.');
        }
        run.afterStep();
      },
      get learningRate() {
        return run.learningRate;
      },
    };
  }

  /** Ends the run and leaves the zeros. Warns of targets that were not reached. */
  completeGraph(): void {
    this.run?.finish();
    for (const undo of this.undo.splice(0)) undo();
    this.run = undefined;
  }
}
