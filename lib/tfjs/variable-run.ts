// Runs a recipe over TensorFlow.js variables. Its modifiers work on copies in libtorch, which are brought up
// to date when a mask is due; what they decide is carried back.
import type * as Tf from '@tensorflow/tfjs';
import { InputError } from '../common/errors.js';
import { checkBetween, checkPositiveInteger } from '../common/numbers.js';
import { present, toList } from '../common/objects.js';
import { ConstantPruningModifier } from '../modifiers/pruning/constant.js';
import { GMPruningModifier } from '../modifiers/pruning/magnitude.js';
import { MaskingModifier } from '../modifiers/pruning/masking.js';
import { EpochRangeModifier } from '../modifiers/training/epoch-range.js';
import { TrainableParamsModifier } from '../modifiers/training/trainable-params.js';
import { Module } from '../nn/module.js';
import { Parameter } from '../nn/parameter.js';
import { SGD } from '../optim/sgd.js';
import type { Logger } from '../schedule/context.js';
import type { Modifier } from '../schedule/modifier.js';
import { copyModifier } from '../schedule/registry.js';
import { Run } from '../schedule/run.js';
import { discarding, tidy } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { fromKerasLayout, fromTf, isKernel, maskToTf, tf } from './tf.js';

/** How a recipe's epochs map onto optimizer steps. */
export interface RunSettings {
  stepsPerEpoch: number;
  /** Where in the recipe to begin; 0 by default. */
  epoch?: number;
  loggers?: readonly Logger[];
}

/** A variable, under the name that recipes know it by. */
export interface NamedVariable {
  /** Keras's, such as `dense_1/kernel:0`. */
  name: string;
  variable: Tf.Variable;
  trainable: boolean;
}

class Mirror extends Module {
  constructor(readonly copies: Map<string, Parameter>) {
    super();
  }

  override members(): [string, unknown][] {
    return [...this.copies];
  }

  override aliasOf(name: string): string {
    return name.replace(/:0$/, '');
  }

  forward(): void {}
}

function isSupported(modifier: Modifier): boolean {
  const kinds = [EpochRangeModifier, TrainableParamsModifier, ConstantPruningModifier, GMPruningModifier];
  return kinds.some((Kind) => modifier instanceof Kind) || modifier.type.includes('LearningRate');
}

/** `__ALL__` prunes every kernel; a layer's name means its kernels, or for freezing, all its weights. */
function inKerasNames(modifier: Modifier, names: readonly string[]): Modifier {
  const isPruning = modifier instanceof MaskingModifier;
  const expand = (given: string | readonly string[]): string[] =>
    toList(given).flatMap((pattern) => {
      const found = names.filter(
        (name) =>
          (/^__ALL/.test(pattern) || name.startsWith(`${pattern}/`)) &&
          (isKernel(name) || (!isPruning && pattern !== '__ALL_PRUNABLE__')),
      );
      return found.length > 0 ? found : pattern;
    });
  const { params } = modifier as { params?: string | string[] };
  return params && String(expand(params)) !== String(params)
    ? copyModifier(modifier, { params: expand(params) })
    : modifier;
}

/** One pass of a recipe over some variables. */
export class VariableRun {
  private readonly mirror: Mirror;
  private readonly modifiers: Modifier[];
  private readonly rates: SGD;
  private readonly run: Run;
  private masks: [Tf.Variable, Tf.Tensor][] = [];
  /** The values that frozen variables go back to after each step. */
  private readonly frozen = new Map<Tf.Variable, Tf.Tensor>();
  private readonly started = new Set<Modifier>();
  private appliedRate = NaN;

  constructor(
    given: readonly Modifier[],
    private readonly variables: readonly NamedVariable[],
    private readonly optimizer: Tf.Optimizer | undefined,
    { stepsPerEpoch, epoch = 0, loggers = [] }: RunSettings,
  ) {
    const unsupported = given.find((modifier) => !isSupported(modifier));
    if (unsupported) {
      throw new InputError(
        `${unsupported.type} does not run on TensorFlow.js models. They take epoch ranges, learning rates, trainable parameters, and constant and magnitude pruning.`,
      );
    }
    if (variables.length === 0) {
      throw new InputError('There are no variables to modify. Build the model first.');
    }
    const copyOf = ({ variable, trainable }: NamedVariable): Parameter =>
      tidy(() => new Parameter(fromKerasLayout(fromTf(variable)).contiguous(), { requiresGrad: trainable }));
    this.mirror = new Mirror(new Map(variables.map((named) => [named.name, copyOf(named)])));
    this.modifiers = given.map((modifier) => inKerasNames(modifier, [...this.mirror.copies.keys()]));
    this.rates = new SGD(this.mirror.parameters());
    this.rates.paramGroups[0].lr = NaN;
    const step = Math.round(
      checkBetween('epoch', epoch, 0) * checkPositiveInteger('stepsPerEpoch', stepsPerEpoch),
    );
    this.run = new Run(this.modifiers, { model: this.mirror, optimizer: this.rates, stepsPerEpoch, loggers });
    this.advanceTo(step);
  }

  /** The recipe's, once it has set one. */
  get learningRate(): number | undefined {
    return Number.isNaN(this.appliedRate) ? undefined : this.appliedRate;
  }

  /** The variables that the recipe will train, though they are frozen now. */
  get thawed(): NamedVariable[] {
    const names = this.modifiers.flatMap((modifier) =>
      modifier instanceof TrainableParamsModifier && modifier.trainable ? modifier.touches() : [],
    );
    return this.variables.filter(({ name, trainable }) => !trainable && names.includes(name));
  }

  log(values: Record<string, number>): void {
    const { step, options } = this.run;
    for (const logger of options.loggers) logger.log({ step, epoch: step / options.stepsPerEpoch, values });
  }

  private applyMasks(): void {
    for (const [variable, mask] of this.masks) tf.tidy(() => variable.assign(tf.mul(variable, mask)));
  }

  private changesMasks(modifier: Modifier, step: number): boolean {
    const hasEnded = modifier.endEpoch >= 0 && step + 1 > modifier.endEpoch * this.run.options.stepsPerEpoch;
    const isSettled = modifier instanceof ConstantPruningModifier && this.started.has(modifier) && !hasEnded;
    this.started.add(modifier);
    return modifier instanceof MaskingModifier && !isSettled;
  }

  private fetchMasks(): void {
    tf.dispose(this.masks.map(([, mask]) => mask));
    const states = this.modifiers.flatMap((modifier) =>
      modifier instanceof MaskingModifier ? [modifier.stateDict() as Record<string, Tensor>] : [],
    );
    this.masks = this.variables.flatMap(({ name, variable }) =>
      states
        .filter((state) => name in state)
        .map((state): [Tf.Variable, Tf.Tensor] => [variable, tf.keep(maskToTf(state[name]))]),
    );
  }

  private advanceTo(step: number): void {
    const due = this.run.dueAt(step).filter((modifier) => this.changesMasks(modifier, step));
    const touched = new Set(due.flatMap((modifier) => modifier.touches(this.mirror)));
    const stale = this.variables
      .filter(({ name }) => touched.has(name))
      .map(({ name, variable }) => [variable, present(this.mirror.copies.get(name))] as const);
    for (const [variable, copy] of stale) discarding(() => copy.copy_(fromKerasLayout(fromTf(variable))));
    this.run.advanceTo(step);
    // The copies have the zeros even of a mask that was dropped as soon as it was made.
    for (const [variable, copy] of stale) {
      tf.tidy(() => tidy(() => variable.assign(tf.mul(variable, maskToTf(copy.ne(0))))));
    }
    if (due.length > 0) this.fetchMasks();

    for (const { name, variable, trainable } of this.variables) {
      const isFrozen =
        !this.mirror.copies.get(name)?.requiresGrad &&
        (trainable || this.thawed.some((other) => other.name === name));
      this.frozen.get(variable)?.dispose();
      if (isFrozen) this.frozen.set(variable, tf.keep(variable.clone()));
      else this.frozen.delete(variable);
    }
    const { lr } = this.rates.paramGroups[0];
    if (!Object.is(lr, this.appliedRate)) this.setRate(lr);
  }

  private setRate(learningRate: number): void {
    this.appliedRate = learningRate;
    const optimizer = this.optimizer as Partial<Tf.SGDOptimizer> | undefined;
    if (optimizer?.setLearningRate) optimizer.setLearningRate(learningRate);
    else if (optimizer) Object.assign(optimizer, { learningRate });
  }

  afterStep(): void {
    for (const [variable, values] of this.frozen) variable.assign(values);
    this.applyMasks();
    this.advanceTo(this.run.step + 1);
  }

  finish(): void {
    this.applyMasks();
    this.run.finalize();
    tf.dispose([...this.frozen.values(), ...this.masks.map(([, mask]) => mask)]);
  }
}
