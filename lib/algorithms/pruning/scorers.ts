// What decides which weights go, and how the others make up for them.
import { cat, stack, zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';
import { BlockFisher, LowRankFisher } from './fisher.js';
import { quartetSurgery, singleSurgery } from './surgeon.js';

/** A scorer's judgement of some weights. */
export interface Assessment {
  /** For each weight, a tensor of its shape. What has the least magnitude there is pruned. */
  saliencies: Tensor[];
  /** Takes the new masks, and moves the weights that stay. */
  compensate?: (masks: Tensor[]) => void;
}

/** Calls `use` with the weights' gradients, once for each sample. */
export type GradientSource = (use: (gradients: Tensor[]) => void) => void;

/** Scores by `sum(-gradient * weight)` over training (Sanh et al., 2020). */
export function movementScores(movements: readonly Tensor[]): Tensor[] {
  // Masks go by magnitude, so the least movement must be 0.
  const least = Math.min(...movements.map((movement) => movement.min().item()));
  return movements.map((movement) => movement.sub(least));
}

/** The settings of the second-order scorers. */
export interface FisherOptions {
  damp: number;
  blockSize: number;
}

/**
 * The optimal brain surgeon with small Fisher blocks inside each weight (Kurtic et al., 2022).
 * With `inQuartets`, four adjacent inputs are judged together.
 */
export function obsScores(
  parameters: readonly Tensor[],
  gradients: GradientSource,
  { damp, blockSize, inQuartets }: FisherOptions & { inQuartets: boolean },
): Required<Assessment> {
  // Inputs come last, so that a convolution's four are adjacent too. It is its own inverse.
  const ordered = (tensor: Tensor): Tensor => (inQuartets ? tensor.transpose(1, -1) : tensor);
  const weights = parameters.map((weight) => ordered(weight.detach()));
  const fishers = weights.map((weight) => new BlockFisher(weight, blockSize));
  const isPruned = weights.map((weight) => weight.eq(0));
  gradients((sample) => {
    for (const [index, fisher] of fishers.entries()) {
      fisher.add(ordered(sample[index]).maskedFill(isPruned[index], 0));
    }
  });
  const plan = inQuartets ? quartetSurgery : singleSurgery;
  const surgeries = weights.map((weight, index) => plan(weight.flatten(), fishers[index].invert(damp)));
  return {
    saliencies: surgeries.map(({ saliency }, index) =>
      ordered(saliency.reshape(weights[index].shape)).to('float32'),
    ),
    compensate(masks) {
      for (const [index, weight] of weights.entries()) {
        const compensated = surgeries[index].compensated(ordered(masks[index]).flatten());
        weight.copy_(compensated.reshape(weight.shape));
      }
    },
  };
}

/** Several tensors as one vector. */
export function endToEnd(tensors: readonly Tensor[]): Tensor {
  return cat(tensors.map((tensor) => tensor.detach().flatten()));
}

/** The same with large blocks, which run over the remaining weights of all parameters, end to end (Frantar et al., 2021). */
export function mfacScores(
  weights: readonly Tensor[],
  gradients: GradientSource,
  { damp, blockSize }: FisherOptions,
): Required<Assessment> {
  const all = endToEnd(weights);
  const remaining = all.nonzero().flatten();
  const rows: Tensor[] = [];
  gradients((sample) => {
    rows.push(endToEnd(sample).indexSelect(0, remaining).keep());
  });
  const fisher = new LowRankFisher(stack(rows), Math.min(blockSize, remaining.numel()), damp);
  const plan = singleSurgery(all.indexSelect(0, remaining), fisher);
  for (const row of rows) row.dispose();

  const spread = (values: Tensor): Tensor[] =>
    call('index_copy_', zerosLike(all), 0, remaining, values.to(all.dtype))
      .split(weights.map((weight) => weight.numel()))
      .map((part, index) => part.reshape(weights[index].shape));
  return {
    saliencies: spread(plan.saliency).map((saliency) => saliency.to('float32')),
    compensate(masks) {
      const compensated = spread(plan.compensated(endToEnd(masks).indexSelect(0, remaining)));
      for (const [index, weight] of weights.entries()) weight.copy_(compensated[index]);
    },
  };
}
