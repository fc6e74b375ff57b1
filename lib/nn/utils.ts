import { checkBetween } from '../common/numbers.js';
import { stack } from '../tensor/create.js';
import { untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

function gradientsOf(parameters: Iterable<Tensor>): Tensor[] {
  return [...parameters].flatMap((parameter) => parameter.scopedGrad() ?? []);
}

/** Scales all gradients so that their joint norm is at most `maxNorm`. Returns the norm before. */
export function clipGradNorm(
  parameters: Iterable<Tensor>,
  maxNorm: number,
  { normType = 2 }: { normType?: number } = {},
): number {
  if (maxNorm !== Infinity) checkBetween('maxNorm', maxNorm, 0);
  return untracked(() => {
    const gradients = gradientsOf(parameters);
    if (gradients.length === 0) return 0;
    const norm = stack(gradients.map((gradient) => gradient.norm(normType)))
      .norm(normType)
      .item();
    const scale = maxNorm / (norm + 1e-6);
    if (scale < 1) for (const gradient of gradients) gradient.mul_(scale);
    return norm;
  });
}

/** Clamps every gradient element to `[-limit, limit]`. */
export function clipGradValue(parameters: Iterable<Tensor>, limit: number): void {
  checkBetween('The limit', limit, 0);
  untracked(() => gradientsOf(parameters).forEach((gradient) => gradient.clamp_(-limit, limit)));
}
