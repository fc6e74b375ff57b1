// A language model's perplexity on some texts.
import { sum } from '../../common/numbers.js';
import { likelihoodScorer, lossOf } from '../../evaluate/language-trial.js';
import { estimateKept, type Kept } from '../../evaluation/estimate.js';
import type { Figures } from '../../evaluation/figures.js';
import type { Scorer } from '../../evaluation/grader.js';
import type { CausalLM } from '../../models/decoders/causal-lm.js';

/** A model's perplexity, and how fast libtorch went through the texts for it. */
export type Measured = Omit<Figures, 'bytes'>;

/** Judges a model, as it changes, against what it was when this was made. */
export class PerplexitySet {
  readonly original: Measured;
  private readonly originalLosses: number[];

  constructor(
    private readonly model: CausalLM,
    private readonly sequences: number[][],
  ) {
    const { losses, ...original } = this.measure();
    this.originalLosses = losses;
    this.original = original;
  }

  private measure(): Measured & { losses: number[] } {
    const times: number[] = [];
    const losses = this.sequences.map((ids) => {
      const start = performance.now();
      const loss = lossOf(this.model, ids);
      times.push(performance.now() - start);
      return loss;
    });
    return {
      losses,
      metric: 1 / likelihoodScorer(this.sequences, losses)([...losses.keys()]),
      latencyMs: times.toSorted((a, b) => a - b)[times.length >> 1],
      throughput: (1000 * times.length) / sum(times),
    };
  }

  /** The share kept is the original's perplexity over this one. */
  run(): { measured: Measured; kept: Kept } {
    const { losses, ...measured } = this.measure();
    const scorer = (own: number[]): Scorer => likelihoodScorer(this.sequences, own);
    return {
      measured,
      kept: estimateKept({ count: losses.length }, scorer(losses), scorer(this.originalLosses)),
    };
  }
}
