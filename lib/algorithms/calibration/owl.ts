// Outlier-weighed layerwise sparsity (Yin et al., 2024): a block with more outlying weights is pruned less.
import { sum } from '../../common/numbers.js';
import { tidy } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

/** The share of a block's weights whose `|weight| * ||input||` is above `multiple` times their mean. */
export function outlierShare(layers: { weight: Tensor; inputNorms: Tensor }[], multiple: number): number {
  const sumOver = (measure: (scores: Tensor) => Tensor): number =>
    sum(
      layers.map(({ weight, inputNorms }) => tidy(() => measure(weight.abs().mul(inputNorms)).sum().item())),
    );
  const count = sum(layers.map(({ weight }) => weight.numel()));
  const threshold = (multiple * sumOver((scores) => scores)) / count;
  return sumOver((scores) => scores.gt(threshold)) / count;
}

/** Each block's sparsity. Their mean is `sparsity`, and the extremes are `2 * spread` apart. */
export function owlSparsities(shares: number[], sparsity: number, spread: number): number[] {
  const mean = sum(shares) / shares.length;
  const width = Math.max(...shares) - Math.min(...shares);
  return shares.map((share) => (width > 0 ? sparsity - (2 * spread * (share - mean)) / width : sparsity));
}
