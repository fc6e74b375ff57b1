import { describeValue, InputError, memberOf } from '../common/errors.js';
import type { Module } from '../nn/module.js';
import type { Optimizer, OptimizerStateDict } from '../optim/optimizer.js';
import type { Tensor } from '../tensor/tensor.js';
import type { LossInputs } from './context.js';
import type { ModifyOptions, ScheduledModifierManager } from './manager.js';

/** An optimizer and a recipe as one object; the same as calling `manager.modify`. */
export class ScheduledOptimizer<Inner extends Optimizer = Optimizer> {
  constructor(
    readonly optimizer: Inner,
    model: Module,
    readonly manager: ScheduledModifierManager,
    options: ModifyOptions,
  ) {
    if (typeof memberOf(manager, 'modify') !== 'function') {
      throw new InputError(
        `ScheduledOptimizer takes (optimizer, model, manager, options), but its third is ${describeValue(manager)}.`,
      );
    }
    manager.modify(model, optimizer, options);
  }

  get paramGroups(): Inner['paramGroups'] {
    return this.optimizer.paramGroups;
  }

  /** Reads the first group's rate, and sets every group's. */
  get learningRate(): number {
    return this.paramGroups[0].lr;
  }

  set learningRate(lr: number) {
    for (const group of this.paramGroups) group.lr = lr;
  }

  get epoch(): number {
    return this.manager.epoch;
  }

  step(): void {
    this.optimizer.step();
  }

  zeroGrad(): void {
    this.optimizer.zeroGrad();
  }

  lossUpdate(loss: Tensor, batch?: LossInputs): Tensor {
    return this.manager.lossUpdate(loss, batch);
  }

  /** The optimizer's state; the recipe's is `manager.stateDict()`. */
  stateDict(): OptimizerStateDict {
    return this.optimizer.stateDict();
  }

  loadStateDict(state: OptimizerStateDict): void {
    this.optimizer.loadStateDict(state);
  }
}
