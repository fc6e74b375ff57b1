// Lets a small model answer the texts that it is sure of, and hands the others on.
import { type CascadeRule } from '../format/cascade.js';
import type { TokenSequence } from './batches.js';

/** Gives each sequence's values. */
type Tier = (sequences: readonly TokenSequence[]) => Promise<Float32Array[]>;

/** The mean over the tokens that count. A text with none is as strange as can be. */
export function strangenessOf(tokens: TokenSequence, byId: Uint8Array): number {
  let total = 0;
  let count = 0;
  for (const { id } of tokens) {
    total += byId[id];
    count += Number(byId[id] !== 0);
  }
  return count > 0 ? total / count : Infinity;
}

/** The least of all rows' gaps, each as a multiple of its margin. From 1 up, the answer stands. */
export function surenessOf(
  logits: Float32Array,
  { margins, independent }: Omit<CascadeRule, 'strangest'>,
): number {
  const width = margins.length;
  let least = Infinity;
  for (let start = 0; start < logits.length; start += width) {
    let best = 0;
    for (let at = 1; at < width; at++) if (logits[start + at] > logits[start + best]) best = at;
    for (let at = 0; at < width; at++) {
      const logit = logits[start + at];
      if (independent) least = Math.min(least, Math.abs(logit) / margins[at]);
      else if (at !== best) least = Math.min(least, (logits[start + best] - logit) / margins[at]);
    }
  }
  return least;
}

/** Chooses the tier for each sequence. */
export class Cascade {
  /** How many sequences it has been given so far, and how many of them it has handed on. */
  asked: number = 0;
  passedOn: number = 0;
  private readonly unanswered = new Set<Promise<unknown>>();

  constructor(
    private readonly rule: CascadeRule,
    private readonly strangeness: Uint8Array,
  ) {}

  private async route(
    sequences: readonly TokenSequence[],
    first: Tier,
    second: Tier,
  ): Promise<Float32Array[]> {
    const { rule, strangeness } = this;
    const answers = new Array<Float32Array>(sequences.length);
    const places = [...sequences.keys()];
    const familiar = places.filter((at) => strangenessOf(sequences[at], strangeness) <= rule.strangest);
    for (const [index, logits] of (await first(familiar.map((at) => sequences[at]))).entries()) {
      if (surenessOf(logits, rule) >= 1) answers[familiar[index]] = logits;
    }
    const doubtful = places.filter((at) => !(at in answers));
    this.asked += sequences.length;
    this.passedOn += doubtful.length;
    for (const [index, logits] of (await second(doubtful.map((at) => sequences[at]))).entries()) {
      answers[doubtful[index]] = logits;
    }
    return answers;
  }

  async answer(sequences: readonly TokenSequence[], first: Tier, second: Tier): Promise<Float32Array[]> {
    const answers = this.route(sequences, first, second);
    this.unanswered.add(answers);
    try {
      return await answers;
    } finally {
      this.unanswered.delete(answers);
    }
  }

  /** Resolves when all that it has accepted is answered. */
  async drained(): Promise<void> {
    await Promise.allSettled(this.unanswered);
  }
}
