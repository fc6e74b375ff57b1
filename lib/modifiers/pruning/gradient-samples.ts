import { z } from 'zod';
import { InputError } from '../../common/errors.js';
import { present } from '../../common/objects.js';
import { inEvalMode } from '../../nn/module.js';
import * as setting from '../../recipe/settings.js';
import type { ModifierContext } from '../../schedule/context.js';
import { zerosLike } from '../../tensor/create.js';
import { tidy, withGrad } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

/** Other keys are for PyTorch's DataLoader, and mean nothing here. */
export const gradSamplerKwargs = z.looseObject({ batch_size: setting.count.optional() }).optional();

/** The message for a run that has no source of gradients. */
export const NEEDS_SAMPLER =
  'it needs gradients. Train with the Trainer, or pass gradSampler: { batches, loss }.';

/** Calls `use` with the weights' gradients for each of `count` batches, in eval mode. The model's own gradients stay. */
export function sampleGradients(
  { model, gradSampler }: ModifierContext,
  weights: readonly Tensor[],
  { count, batchSize }: { count: number; batchSize?: number },
  use: (gradients: Tensor[]) => void,
): void {
  const sampler = present(gradSampler);
  const saved = model
    .parameters()
    .map((parameter) => ({ parameter, grad: parameter.scopedGrad(), trains: parameter.requiresGrad }));
  for (const { parameter } of saved) parameter.requiresGrad = weights.includes(parameter);
  try {
    for (let taken = 0; taken < count;) {
      const before = taken;
      for (const batch of sampler.batches({ batchSize })) {
        tidy(() => {
          for (const weight of weights) weight.grad = null;
          withGrad(() => inEvalMode(model, () => sampler.loss(batch).backward()));
          use(weights.map((weight) => weight.scopedGrad() ?? zerosLike(weight)));
        });
        if (++taken === count) break;
      }
      if (taken === before) {
        throw new InputError("gradSampler's batches() gave none. It must start over at each call.");
      }
    }
  } finally {
    for (const { parameter, grad, trains } of saved) {
      parameter.requiresGrad = trains;
      parameter.grad = grad;
    }
  }
}
