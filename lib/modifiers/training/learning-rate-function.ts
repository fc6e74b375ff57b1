import { z } from 'zod';
import { wholePeriods } from '../../common/timetable.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { OptimizerOptionModifier } from './optimizer-option.js';

/** Moves the learning rate from `init_lr` to `final_lr`: once, or once every `cycle_epochs`. */
export class LearningRateFunctionModifier extends OptimizerOptionModifier.with({
  /** The curve. */
  lrFunc: z.enum(['linear', 'cosine', 'cyclic_linear']),
  /** The learning rate at the start. */
  initLr: setting.nonNegative,
  /** The learning rate at the end. */
  finalLr: setting.nonNegative,
  /** The length of a cycle, for `cyclic_linear`. */
  cycleEpochs: setting.positive.default(1),
  /** Epochs between updates; -1 is every step. */
  updateFrequency: setting.epoch.default(-1),
}) {
  protected readonly option = 'lr';

  protected override check(): void {
    if (this.endEpoch < 0) this.fail(['endEpoch'], "'end_epoch' must say when 'final_lr' is reached.");
  }

  /** Each cycle's last step has `final_lr`. A last cycle that does not fit is squeezed. */
  private cycleProgress({ epoch, stepsPerEpoch, progress }: ModifierContext): number {
    const start = Math.max(0, this.startEpoch);
    const cycleStart = start + wholePeriods(epoch - start, this.cycleEpochs) * this.cycleEpochs;
    const steps = Math.min(this.cycleEpochs, this.endEpoch - cycleStart) * stepsPerEpoch;
    if (progress === 1) return 1;
    return steps <= 1 ? 0 : Math.min(1, Math.max(0, ((epoch - cycleStart) * stepsPerEpoch) / (steps - 1)));
  }

  protected valueAt(context: ModifierContext): number {
    const x = this.lrFunc === 'cyclic_linear' ? this.cycleProgress(context) : context.progress;
    const share = this.lrFunc === 'cosine' ? (1 - Math.cos(Math.PI * x)) / 2 : x;
    return this.initLr * (1 - share) + this.finalLr * share;
  }
}
