// The optimal brain surgeon (Hassibi and Stork, 1992), over flat weights.
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { BlockFisher, FisherInverse } from './fisher.js';

/** What removing weights would cost, and how to make up for it. */
export interface Surgery {
  /** How much the loss would grow without each weight. */
  saliency: Tensor;
  /** The weights after the others have made up for those that are not `kept`. */
  compensated(kept: Tensor): Tensor;
}

function surgery(weights: Tensor, inverse: FisherInverse, saliency: Tensor, multipliers: Tensor): Surgery {
  return { saliency, compensated: (kept) => weights.sub(inverse.times(multipliers.maskedFill(kept, 0))) };
}

/** Saliency is `w^2 / (2 [F^-1]_ii)`. */
export function singleSurgery(weights: Tensor, inverse: FisherInverse): Surgery {
  const multipliers = weights.div(inverse.diagonal());
  return surgery(weights, inverse, weights.mul(multipliers).div(2), multipliers);
}

/** For each four adjacent weights Q, saliency is `w_Q^T ([F^-1]_QQ)^-1 w_Q / 2`. */
export function quartetSurgery(weights: Tensor, inverse: BlockFisher): Surgery {
  const blocks = inverse.quartets();
  const w = weights.reshape(-1, 4, 1);
  const multipliers = call('linalg_solve', blocks, w.to(blocks.dtype));
  return surgery(
    weights,
    inverse,
    w.mul(multipliers).sum(1).div(2).expand(-1, 4).flatten(),
    multipliers.flatten(),
  );
}
