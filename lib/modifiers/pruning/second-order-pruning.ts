import { loadMaskCreator } from '../../algorithms/pruning/mask-creators.js';
import { sum } from '../../common/numbers.js';
import { currentGroup } from '../../distributed/process-group.js';
import type { ModifierContext } from '../../schedule/context.js';
import { noGrad } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { GradualPruningModifier } from './pruning-modifier.js';

export interface PlannedSurgery {
  /** In each weight's shape. */
  saliencies: Tensor[];
  /** Takes the new masks, and changes the weights. */
  compensate(masks: Tensor[]): void;
}

/** Prunes by how much the loss would grow, and moves the remaining weights to make up for it. */
export abstract class SecondOrderPruningModifier extends GradualPruningModifier {
  protected abstract planSurgery(context: ModifierContext): PlannedSurgery;

  protected override prune(sparsities: number[], context: ModifierContext): void {
    if (sum(sparsities) === 0) return this.setMasks([], context);
    const surgery = this.planSurgery(context);
    const { globalSparsity } = this;
    const scores = surgery.saliencies.map((saliency) => saliency.to('float32'));
    const masks = loadMaskCreator(this.maskType).createSparsityMasks(scores, sparsities, { globalSparsity });
    noGrad(() => surgery.compensate(masks));
    if (context.optimizer) currentGroup().broadcast(this.masks.weights);
    this.setMasks(masks, context);
  }
}
