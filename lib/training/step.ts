import { InputError } from '../common/errors.js';
import { sum } from '../common/numbers.js';
import type { Batch } from '../data/dataset.js';
import type { LoadedBatch } from '../data/loader.js';
import type { ProcessGroup } from '../distributed/process-group.js';
import { deviceOf } from '../nn/inputs.js';
import type { Module } from '../nn/module.js';
import { tidy, untracked } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';
import { moveBatch } from './objective.js';
import { shareStatistics } from './replicas.js';

const REMEDY = 'so training stopped. Lower the learning rate, or check the data for NaN.';

/** Leaves the gradient of the mean loss over all ranks' batches in the model, and returns that loss. */
export function accumulateGradients(
  model: Module,
  batches: readonly LoadedBatch[],
  lossOf: (batch: Batch) => Tensor,
  group: ProcessGroup,
  step: number,
): number {
  const examples = sum(batches.map(({ sizeOnAllRanks }) => sizeOnAllRanks));
  const device = deviceOf(model);
  const shares = batches.map((loaded) =>
    tidy(() => {
      // By size, so that accumulated batches give the gradient of one large one.
      const share = lossOf(moveBatch(loaded, device)).mul((group.size * loaded.size) / examples);
      share.backward();
      return share.item();
    }),
  );
  const loss = group.sumNumbers([sum(shares)])[0] / group.size;
  if (!Number.isFinite(loss)) throw new InputError(`The loss is ${loss} at step ${step}, ${REMEDY}`);
  group.averageGradients(model.parameters());
  shareStatistics(group, model);
  return loss;
}

/** A finite loss can have an infinite gradient, and such weights must not replace a good checkpoint. */
export function checkWeightsFinite(model: Module, step: number): void {
  const broken = model
    .namedParameters()
    .find(([, weight]) => untracked(() => !weight.isfinite().all().item()));
  if (broken) throw new InputError(`${broken[0]} is not finite after step ${step}, ${REMEDY}`);
}
