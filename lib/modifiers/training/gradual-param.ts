import { z } from 'zod';
import { INTERPOLATIONS } from '../../algorithms/pruning/scheduler.js';
import { keysOf } from '../../common/objects.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { parameterValues, ParamValueModifier } from './param-value.js';

/** Moves parameters from `init_val` to `final_val`. */
export class GradualParamModifier extends ParamValueModifier.with({
  /** The first value: one number, or nested lists in the parameter's shape. */
  initVal: parameterValues,
  /** The last value, in the same form. */
  finalVal: parameterValues,
  /** Epochs between updates; -1 is every step. */
  updateFrequency: setting.epoch.default(-1),
  /** The curve from the first value to the last. */
  interFunc: z.enum(keysOf(INTERPOLATIONS)).default('linear'),
}) {
  protected override check(): void {
    if (this.endEpoch < 0) this.fail(['endEpoch'], "'end_epoch' must say when 'final_val' is reached.");
  }

  override initialize(context: ModifierContext): void {
    super.initialize(context);
    for (const key of ['initVal', 'finalVal']) this.valueOfSetting(key);
  }

  override update({ progress }: ModifierContext): void {
    this.assign(
      this.valueOfSetting('initVal').lerp(
        this.valueOfSetting('finalVal'),
        INTERPOLATIONS[this.interFunc](progress),
      ),
    );
  }
}
