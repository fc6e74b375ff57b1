import type { Config } from '../format/config.js';
import { probabilitiesOf } from '../support/numbers.js';

/** `1 / (1 + e^-x)`. */
export const sigmoid = (logit: number): number => 1 / (1 + Math.exp(-logit));

/** A head's scores, as transformers' pipelines make them of its logits. */
export function scoresOf(logits: Float32Array, { problem_type: problem }: Config): number[] {
  if (problem === 'regression') return [...logits];
  if (problem !== 'multi_label_classification' && logits.length > 1) return probabilitiesOf(logits);
  const scores: number[] = [];
  for (let at = 0; at < logits.length; at++) scores.push(sigmoid(logits[at]));
  return scores;
}
