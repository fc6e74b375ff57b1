import type { Config } from '../format/config.js';
import { probabilitiesOf } from '../support/numbers.js';
import { certaintyIn } from './certainty.js';

/** `1 / (1 + e^-x)`. */
export const sigmoid = (logit: number): number => 1 / (1 + Math.exp(-logit));

/** A head's scores, as transformers' pipelines make them of its logits. */
export function scoresOf(given: Float32Array, config: Config): number[] {
  const { problem_type: problem } = config;
  const certainty = certaintyIn(config);
  const logits = certainty ? given.map((logit) => logit / certainty.temperature) : given;
  if (problem === 'regression') return [...logits];
  if (problem !== 'multi_label_classification' && logits.length > 1) return probabilitiesOf(logits);
  const scores: number[] = [];
  for (let at = 0; at < logits.length; at++) scores.push(sigmoid(logits[at]));
  return scores;
}
