import { wholePeriods } from '../../common/timetable.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { LevelPruningModifier } from './level-pruning.js';

/** Alternates dense and sparse phases of `update_frequency` epochs, beginning dense and ending sparse (Peste et al., 2021). */
export class ACDCPruningModifier extends LevelPruningModifier.with({
  compressionSparsity: setting.fraction,
  updateFrequency: setting.positive,
  momentumBufferReset: true,
}) {
  override update(context: ModifierContext): void {
    const { epoch, optimizer } = context;
    const phase = wholePeriods(epoch - Math.max(0, this.startEpoch), this.updateFrequency);
    const isDense = phase % 2 === 0 && epoch < this.endEpoch - this.updateFrequency - 1e-9;
    this.setMasks(isDense ? [] : this.largest(this.masks.weights, this.compressionSparsity), context);
    // Pruned weights have gathered momentum all through the sparse phase.
    if (isDense && phase > 0 && this.momentumBufferReset)
      optimizer?.mapState((values, name) =>
        /^(momentum_buffer|exp_avg)$/.test(name) ? values.mul(0) : values,
      );
  }
}
