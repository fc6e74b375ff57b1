import { Modifier } from '../../schedule/modifier.js';

/** Says how long training lasts, through the manager's `minEpochs` and `maxEpochs`. */
export class EpochRangeModifier extends Modifier {
  protected override check(): void {
    if (this.endEpoch < 0) this.fail(['endEpoch'], "'end_epoch' must say when training ends.");
  }
}
