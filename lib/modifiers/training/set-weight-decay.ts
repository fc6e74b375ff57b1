import * as setting from '../../recipe/settings.js';
import { OptimizerOptionModifier } from './optimizer-option.js';

/** Sets the weight decay at its start. */
export class SetWeightDecayModifier extends OptimizerOptionModifier.with({
  /** How strongly each step draws weights towards 0. */
  weightDecay: setting.nonNegative,
}) {
  protected readonly option = 'weightDecay';

  override get period(): number {
    return Infinity;
  }

  protected valueAt(): number {
    return this.weightDecay;
  }
}
