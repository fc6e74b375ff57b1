import { movementScores } from '../../algorithms/pruning/scorers.js';
import type { ModifierContext } from '../../schedule/context.js';
import { zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { GRADUAL_KEYS, gradualPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

/** Prunes the weights that training moves towards zero: the least sum of `-gradient * weight` (Sanh et al., 2020). */
export class MovementPruningModifier extends PruningModifier.with(GRADUAL_KEYS) {
  protected plan(): PruningPlan {
    return gradualPlan(this);
  }

  override beforeStep({ epoch }: ModifierContext): void {
    if (this.endEpoch >= 0 && epoch >= this.endEpoch) return this.shadows.clear();
    untracked(() => {
      for (const [name, weight] of this.masks.parameters) {
        const gradient = weight.scopedGrad();
        const movement = this.shadows.get(name) ?? zerosLike(weight).keep();
        if (gradient) call('addcmul_', movement, gradient, weight, -1);
        this.shadows.set(name, movement);
      }
    });
  }

  /** Before any step, nothing has moved, and magnitudes decide. */
  protected override scores(): Tensor[] {
    const movements = [...this.shadows.values()];
    return movements.length === 0 ? this.masks.weights : movementScores(movements);
  }

  /** @internal */
  override get resumesBeforeStart(): boolean {
    return true;
  }
}
