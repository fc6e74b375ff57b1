// What a request asks of a model, and what it has used.
import type { TaskOptions } from '../tasks/task.js';
import { Refusal } from './refusal.js';

/** One request's signal, and its counts so far. */
export interface Work {
  signal?: AbortSignal;
  tokens: number;
  /** The inputs that were longer than the model reads. */
  cutInputs: number;
}

/** How one call differs from the usual. */
export interface Asking extends TaskOptions {
  /** False refuses a text that is too long. */
  cuts?: boolean;
  keepsEnd?: boolean;
  givesLogits?: boolean;
}

/** Counts an input that has more than `kept` tokens, or refuses it. */
export function noteCut(kept: number, work: Work, { cuts = true }: Asking): void {
  // Clients look for these words of text-embeddings-inference's, to split their texts.
  if (!cuts) {
    throw new Refusal(
      'too_large',
      `\`inputs\` must have less than ${kept + 1} tokens. Shorten them, or set 'truncate'.`,
    );
  }
  work.cutInputs++;
}
