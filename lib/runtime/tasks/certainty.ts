// How a classifier that `learn` made turns its logits into honest scores, and when it calls itself unsure.
import type { Config } from '../format/config.js';
import { InputError, memberOf } from '../support/errors.js';

/** The key of config.json, and the feature that a file with it requires. */
export const CERTAINTY = { key: 'sparsetorch_certainty', feature: 'task:certainty' };

/** Logits are divided by `temperature`. An answer is unsure if its score or its highest logit is below the least. */
export type Certainty = { temperature: number; least_score: number; least_logit?: number };

/** What a config says, if anything. */
export function certaintyIn(config: Config): Certainty | undefined {
  const given = config[CERTAINTY.key];
  if (given === undefined) return undefined;
  const temperature = memberOf(given, 'temperature');
  const limits = [memberOf(given, 'least_score'), memberOf(given, 'least_logit') ?? 0];
  if (Number(temperature) > 0 && [temperature, ...limits].every(Number.isFinite)) return given as Certainty;
  throw new InputError(
    `In config.json, '${CERTAINTY.key}' must have a 'temperature' above 0 and a 'least_score', and may have a 'least_logit'. Correct it, or remove it.`,
  );
}

/** The score of the best class; or where any number may hold, that of the most doubtful yes or no. */
export function confidenceOf(scores: readonly number[], { problem_type: problem }: Config): number {
  if (problem !== 'multi_label_classification') return scores.reduce((a, b) => Math.max(a, b));
  return scores.reduce((least, score) => Math.min(least, Math.max(score, 1 - score)), 1);
}

/** Nothing for a model that cannot tell. A low score is of an ambiguous input, and low logits of one unlike every class. */
export function isUnsure(
  logits: Float32Array,
  scores: readonly number[],
  config: Config,
): boolean | undefined {
  const certainty = certaintyIn(config);
  if (!certainty) return undefined;
  const { least_score: leastScore, least_logit: leastLogit = -Infinity } = certainty;
  return confidenceOf(scores, config) < leastScore || logits.every((logit) => logit < leastLogit);
}
