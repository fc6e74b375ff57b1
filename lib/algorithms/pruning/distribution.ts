import { product, sum } from '../../common/numbers.js';
import type { Shape } from '../../tensor/tensor.js';

/** A layer's density, up to a common factor (Mocanu et al., 2018; Evci et al., 2020). */
export const DENSITY_RULES = {
  uniform: (): number => 1,
  erdos_renyi: (shape: Shape): number => sum(shape.slice(0, 2)) / product(shape.slice(0, 2)),
  erdos_renyi_kernel: (shape: Shape): number => sum(shape) / product(shape),
};

/** Each layer's sparsity, for `sparsity` in all. What a full layer cannot take goes to the others. */
export function distributeSparsity(
  shapes: readonly Shape[],
  sparsity: number,
  rule: keyof typeof DENSITY_RULES,
): number[] {
  const layers = shapes.map((shape) => ({
    size: product(shape),
    share: DENSITY_RULES[rule](shape),
    isFull: false,
  }));
  for (;;) {
    const budget = sum(layers.map(({ size, isFull }) => size * (1 - sparsity - Number(isFull))));
    const factor = budget / sum(layers.map(({ size, share, isFull }) => (isFull ? 0 : size * share)));
    const overfull = layers.filter(({ share, isFull }) => !isFull && factor * share > 1);
    if (overfull.length === 0) {
      return layers.map(({ share, isFull }) => (isFull ? 0 : Math.min(1, 1 - factor * share)));
    }
    for (const layer of overfull) layer.isFull = true;
  }
}
