// How a classifier that `learn` made turns its logits into honest scores, and when it calls itself unsure.
import { type Config, labelsOf } from '../format/config.js';
import { InputError } from '../support/errors.js';
import { type Profile, strangenessOf } from './strangeness.js';

/** The key of config.json, and the feature that a file with it requires. */
export const CERTAINTY = { key: 'sparsetorch_certainty', feature: 'task:certainty' };

/**
 * Logits are divided by `temperature`. An answer is unsure if its score is below the least, or if its input is a stranger:
 * by the profile, or without one by its highest logit.
 */
export type Certainty = { temperature: number; least_score: number; least_logit?: number; profile?: Profile };

/** A profile has too many numbers to check for every answer. */
const checked = new WeakSet<Certainty>();

function isSound(
  { temperature, least_score, least_logit = 0, profile }: Certainty,
  classes: number,
): boolean {
  const areNumbers = (values: unknown[]): boolean => values.every(Number.isFinite);
  const isTable = (rows: number[][], widthOf: (row: number) => number): boolean =>
    Array.isArray(rows) &&
    rows.length === classes &&
    rows.every((row, at) => Array.isArray(row) && row.length === widthOf(at) && areNumbers(row));
  return (
    temperature > 0 &&
    areNumbers([temperature, least_score, least_logit]) &&
    (!profile ||
      (areNumbers([profile.credit, profile.most]) &&
        isTable(profile.means, () => classes) &&
        isTable(profile.whitening, (row) => row + 1)))
  );
}

/** What a config says, if anything. */
export function certaintyIn(config: Config): Certainty | undefined {
  const given = config[CERTAINTY.key] as Certainty | undefined;
  if (given === undefined || checked.has(given)) return given;
  if (!given || !isSound(given, labelsOf(config).length)) {
    throw new InputError(`In config.json, '${CERTAINTY.key}' is damaged. Restore it, or remove it.`);
  }
  checked.add(given);
  return given;
}

/** The score of the best class; or where any number may hold, that of the most doubtful yes or no. */
export function confidenceOf(scores: readonly number[], { problem_type: problem }: Config): number {
  if (problem !== 'multi_label_classification') return scores.reduce((a, b) => Math.max(a, b));
  return scores.reduce((least, score) => Math.min(least, Math.max(score, 1 - score)), 1);
}

/** Nothing for a model that cannot tell. A low score is of an ambiguous input, and a stranger is unlike every class. */
export function isUnsure(
  logits: Float32Array,
  scores: readonly number[],
  config: Config,
): boolean | undefined {
  const certainty = certaintyIn(config);
  if (!certainty) return undefined;
  const { least_score: leastScore, least_logit: leastLogit = -Infinity, profile } = certainty;
  if (confidenceOf(scores, config) < leastScore) return true;
  return profile
    ? strangenessOf(logits, profile) > profile.most
    : logits.every((logit) => logit < leastLogit);
}
