// Watches what a multilingual embedder keeps of the languages that the data lacks.
import { range, sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import type { TokenSequence } from '../runtime/engine/batches.js';
import type { Workload } from './data/workload.js';
import type { Served } from './served.js';

/** The mean cosine may fall by this many budgets, so that the worst language's falls by about two. */
export const COSINE_BUDGETS = 1.6;

const dot = (a: Float32Array, b: Float32Array): number => sum(range(a.length).map((at) => a[at] * b[at]));

/** Holds the original's vectors for some sentences in other languages. */
export class LanguageGuard {
  private constructor(
    private readonly texts: TokenSequence[],
    private readonly wanted: Float32Array[],
  ) {}

  /** Nothing for any other model. */
  static async open({ text, task }: Workload, original: Served): Promise<LanguageGuard | undefined> {
    if (!text?.foreign || task !== 'feature-extraction') return undefined;
    const texts = text.foreign.heldOut;
    return new LanguageGuard(texts, await present(original.executor).runSequences(texts));
  }

  async cosineOf({ executor }: Served): Promise<number> {
    const { wanted } = this;
    const vectors = await present(executor).runSequences(this.texts);
    const cosines = vectors.map(
      (own, at) => dot(own, wanted[at]) / Math.sqrt(dot(own, own) * dot(wanted[at], wanted[at])),
    );
    return sum(cosines) / cosines.length;
  }
}
