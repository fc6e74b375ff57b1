import { alternatingSchedule, phaseAt } from '../../algorithms/pruning/schedules.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { LEVEL_KEYS, levelPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

/** Alternates dense and sparse phases of `update_frequency` epochs, beginning dense and ending sparse (Peste et al., 2021). */
export class ACDCPruningModifier extends PruningModifier.with({
  ...LEVEL_KEYS,
  /** The share of zeros in a sparse phase. */
  compressionSparsity: setting.fraction,
  /** Epochs in each phase. */
  updateFrequency: setting.positive,
  /** Clears the optimizer's momentum when a dense phase starts. */
  momentumBufferReset: true,
}) {
  protected plan(): PruningPlan {
    return levelPlan(this, this.compressionSparsity, alternatingSchedule(this));
  }

  override update(context: ModifierContext): void {
    super.update(context);
    const isDense = this.plan().schedule(1, context) === 0;
    // Pruned weights have gathered momentum all through the sparse phase.
    if (isDense && phaseAt(context.epoch, this) > 0 && this.momentumBufferReset) {
      context.optimizer?.mapState((values, name) =>
        /^(momentum_buffer|exp_avg)$/.test(name) ? values.mul(0) : values,
      );
    }
  }
}
