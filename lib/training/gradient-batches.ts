import { warn } from '../common/errors.js';
import { deriveSeed, sum } from '../common/numbers.js';
import type { Batch, Dataset } from '../data/dataset.js';
import { loadBatches } from '../data/loader.js';
import type { GradientNeed, GradSampler } from '../schedule/context.js';
import { tensorsIn } from '../tensor/scope.js';
import type { Tensor } from '../tensor/tensor.js';

const MOST_BYTES = 2 ** 31;

/** A modifier samples gradients inside an optimizer step, which cannot wait for data. This loads it before. */
export class GradientBatches implements GradSampler<Batch> {
  private readonly bySize = new Map<number, Batch[]>();

  constructor(
    private readonly dataset: Dataset,
    private readonly batchSize: number,
    readonly loss: (batch: Batch) => Tensor,
  ) {}

  batches({ batchSize = this.batchSize }: { batchSize?: number }): Batch[] {
    return this.bySize.get(batchSize) ?? [];
  }

  /** The batches follow from seed and step alone, so resumed runs and other ranks get the same. */
  async load(needs: readonly GradientNeed[], seed: number, step: number): Promise<void> {
    this.bySize.clear();
    for (const { count, batchSize = this.batchSize } of needs.toSorted((a, b) => a.count - b.count)) {
      const batches: Batch[] = [];
      let bytes = 0;
      for await (const batch of loadBatches(this.dataset, {
        batchSize,
        training: { seed: deriveSeed(seed, step), epoch: -2 },
      })) {
        bytes += sum(tensorsIn(batch).map(({ nbytes }) => nbytes));
        batches.push(batch);
        if (batches.length === count || bytes > MOST_BYTES) break;
      }
      if (bytes > MOST_BYTES && batches.length < count) {
        warn(
          `only ${batches.length} of ${count} batches for gradients fit in 2 GB, so they repeat. Lower batch_size in grad_sampler_kwargs.`,
        );
      }
      this.bySize.set(batchSize, batches);
    }
  }
}
