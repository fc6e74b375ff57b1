import { deriveSeed, range } from '../common/numbers.js';
import { randperm } from '../tensor/create.js';
import { withSeed } from '../tensor/random.js';
import { tidy } from '../tensor/scope.js';
import { numbersOf } from '../tensor/tensor.js';
import type { Batch, Dataset } from './dataset.js';

/** How to cut a dataset into batches. */
export interface LoadOptions {
  batchSize: number;
  /** Shuffles, and lets the dataset augment. */
  training?: { seed: number; epoch: number };
  /** Batches to pass over, for resuming. */
  skip?: number;
  /** This process's place among those that share each batch of `batchSize * size` examples. */
  ranks?: { rank: number; size: number };
}

/** A batch, with the counts that weigh its loss. */
export interface LoadedBatch extends Batch {
  /** The examples that count: 0 for a rank that the last batch has none left for, and that repeats it. */
  size: number;
  sizeOnAllRanks: number;
}

/**
 * One pass over a dataset. Order and augmentation follow from seed and epoch alone, so a resumed
 * run sees what an unbroken one would. Each batch is requested while the one before is in use.
 */
export async function* loadBatches(
  dataset: Dataset,
  { batchSize, training, skip = 0, ranks = { rank: 0, size: 1 } }: LoadOptions,
): AsyncGenerator<LoadedBatch, void> {
  const epochSeed = training ? deriveSeed(training.seed, training.epoch) : 0;
  const order = training
    ? tidy(() => withSeed(epochSeed, () => numbersOf(randperm(dataset.length))))
    : range(dataset.length);

  const request = (index: number): Promise<LoadedBatch> | undefined => {
    const shared = order.slice(index * batchSize * ranks.size, (index + 1) * batchSize * ranks.size);
    if (shared.length === 0) return undefined;
    const own = shared.filter((_, at) => at % ranks.size === ranks.rank);
    const indices = own.length > 0 ? own : shared;
    const seed = deriveSeed(epochSeed, index * ranks.size + ranks.rank);
    const batch = (async () => {
      const loaded = await withSeed(seed, () =>
        dataset.batch(indices, { training: training !== undefined, seed }),
      );
      return { ...loaded, size: own.length, sizeOnAllRanks: shared.length };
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
