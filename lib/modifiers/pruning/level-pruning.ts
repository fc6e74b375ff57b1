import { loadMaskCreator } from '../../algorithms/pruning/mask-creators.js';
import { MaskSet } from '../../algorithms/pruning/masks.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import type { Tensor } from '../../tensor/tensor.js';
import { MaskingModifier, maskType } from './masking.js';

/** Trains at one sparsity from start to end, with masks that keep changing. */
export abstract class LevelPruningModifier extends MaskingModifier.with({
  params: setting.names,
  maskType,
  globalSparsity: true,
  leaveEnabled: true,
}) {
  protected override check(): void {
    this.blaming(['maskType'], () => loadMaskCreator(this.maskType));
    if (this.endEpoch < 0) this.fail(['endEpoch'], "'end_epoch' must say when the masks stop changing.");
  }

  override initialize({ model }: ModifierContext): void {
    this.masks = new MaskSet(this.findParameters(model, this.params, ['params']));
    for (const [name, weight] of this.masks.parameters)
      this.blaming(
        ['maskType'],
        () => loadMaskCreator(this.maskType).checkShape(weight.shape),
        `for ${name}, `,
      );
  }

  protected largest(scores: Tensor[], sparsity: number | number[]): Tensor[] {
    return loadMaskCreator(this.maskType).createSparsityMasks(scores, sparsity, {
      globalSparsity: this.globalSparsity,
    });
  }

  override end(): void {
    if (!this.leaveEnabled) this.masks.clear();
  }
}
