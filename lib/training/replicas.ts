// Keeps the ranks' copies of a model the same.
import { quantizersIn } from '../algorithms/quantization/fake-quantize.js';
import { InputError } from '../common/errors.js';
import type { ProcessGroup } from '../distributed/process-group.js';
import type { Module } from '../nn/module.js';
import { BatchNorm } from '../nn/normalization.js';
import { untracked } from '../tensor/scope.js';

/** Refuses ranks that differ in `what`, before they drift apart or wait for each other in vain. */
export function checkAgreement(group: ProcessGroup, facts: Record<string, unknown>): void {
  const [first, ...others] = group.gather(facts);
  for (const [index, other] of others.entries()) {
    const differing = Object.keys(first).find(
      (key) => JSON.stringify(other[key]) !== JSON.stringify(first[key]),
    );
    if (differing) {
      throw new InputError(
        `Ranks 0 and ${index + 1} differ in their ${differing}. Give every rank the same command and data, and to resume, the same checkpoint.`,
      );
    }
  }
}

/** Batch norms get the ranks' mean statistics, and observers the range that covers them all. */
export function shareStatistics(group: ProcessGroup, model: Module): void {
  if (group.size === 1) return;
  untracked(() => {
    const norms = model
      .modules()
      .filter((module) => module instanceof BatchNorm)
      .filter((norm) => norm.training && !norm.frozen);
    group.allReduce(
      norms
        .flatMap((norm) => [norm.running_mean ?? [], norm.running_var ?? []].flat())
        .map((values) => values.div_(group.size)),
    );

    const learning = quantizersIn(model).filter(
      ({ role, observerEnabled }) => role === 'activation' && observerEnabled,
    );
    if (learning.length === 0) return;
    const ranksWithRange = group.sumNumbers(
      learning.map((quantizer) => Math.sign(quantizer.min_val.numel())),
    );
    const observers = learning.filter((_, index) => ranksWithRange[index] === group.size);
    const extremes = observers.map(({ min_val, max_val }) => [min_val.neg(), max_val.clone()]);
    group.allReduce(extremes.flat(), 'max');
    observers.forEach((observer, index) =>
      observer.adoptRange({ min: extremes[index][0].neg(), max: extremes[index][1] }),
    );
  });
}
