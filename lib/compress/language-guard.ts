// Watches what a multilingual embedder keeps of the languages that the data lacks.
import { quickUniform, range, sum } from '../common/numbers.js';
import { present } from '../common/objects.js';
import type { TokenSequence } from '../runtime/engine/batches.js';
import { tokensOf } from './data/text-batches.js';
import type { Workload } from './data/workload.js';
import type { Served } from './served.js';

const GUARD_TOKENS = 3000;
/** The mean cosine may fall by this many budgets. */
export const COSINE_BUDGETS = 2;

const dot = (a: Float32Array, b: Float32Array): number => sum(range(a.length).map((at) => a[at] * b[at]));

/** Holds the original's vectors for some made-up foreign texts. */
export class LanguageGuard {
  private constructor(
    private readonly texts: TokenSequence[],
    private readonly wanted: Float32Array[],
  ) {}

  /** Nothing for any other model. */
  static async open({ text, task }: Workload, original: Served): Promise<LanguageGuard | undefined> {
    if (!text?.foreign || task !== 'feature-extraction') return undefined;
    const uniform = quickUniform(0);
    const texts: TokenSequence[] = [];
    for (let tokens = 0; tokens < GUARD_TOKENS; tokens += present(texts.at(-1)).length) {
      const sequence = text.sequences[Math.floor(uniform() * text.sequences.length)];
      texts.push(tokensOf(text.foreign.of(sequence, uniform)));
    }
    return new LanguageGuard(texts, await present(original.executor).runSequences(texts));
  }

  async cosineOf({ executor }: Served): Promise<number> {
    const { wanted } = this;
    const vectors = await present(executor).runSequences(this.texts);
    const cosines = vectors.map((own, at) => dot(own, wanted[at]) / Math.sqrt(dot(own, own) * dot(wanted[at], wanted[at])));
    return sum(cosines) / cosines.length;
  }
}
