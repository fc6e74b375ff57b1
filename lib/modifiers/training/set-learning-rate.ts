import * as setting from '../../recipe/settings.js';
import { OptimizerOptionModifier } from './optimizer-option.js';

/** Sets the learning rate at its start. */
export class SetLearningRateModifier extends OptimizerOptionModifier.with({
  /** The size of a training step. */
  learningRate: setting.nonNegative,
}) {
  protected readonly option = 'lr';

  override get period(): number {
    return Infinity;
  }

  protected valueAt(): number {
    return this.learningRate;
  }
}
