import { deriveSeed, range } from '../common/numbers.js';
import { randperm } from '../tensor/create.js';
import { withSeed } from '../tensor/random.js';
import { tidy } from '../tensor/scope.js';
import { numbersOf } from '../tensor/tensor.js';
import type { Batch, Dataset } from './dataset.js';

export interface LoadOptions {
  batchSize: number;
  /** Shuffles, and lets the dataset augment. */
  training?: { seed: number; epoch: number };
  /** Batches to pass over, for resuming. */
  skip?: number;
}

/**
 * One pass over a dataset. Order and augmentation follow from seed and epoch alone, so a resumed
 * run sees what an unbroken one would. Each batch is requested while the one before is in use.
 */
export async function* loadBatches(
  dataset: Dataset,
  { batchSize, training, skip = 0 }: LoadOptions,
): AsyncGenerator<Batch & { size: number }, void> {
  const epochSeed = training ? deriveSeed(training.seed, training.epoch) : 0;
  const order = training
    ? tidy(() => withSeed(epochSeed, () => numbersOf(randperm(dataset.length))))
    : range(dataset.length);

  const request = (index: number): Promise<Batch & { size: number }> | undefined => {
    const indices = order.slice(index * batchSize, (index + 1) * batchSize);
    if (indices.length === 0) return undefined;
    const seed = deriveSeed(epochSeed, index);
    const batch = (async () => {
      const loaded = await withSeed(seed, () =>
        dataset.batch(indices, { training: training !== undefined, seed }),
      );
      return { ...loaded, size: indices.length };
    })();
    // A failure surfaces when its batch is awaited, not as an unhandled rejection before that.
    batch.catch(() => undefined);
    return batch;
  };

  for (let index = skip, next = request(index); next;) {
    const batch = await next;
    next = request(++index);
    yield batch;
  }
}
