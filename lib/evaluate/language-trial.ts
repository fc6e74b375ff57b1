// Language models on a file of texts, by their perplexity.
import { setImmediate as yieldToEventLoop } from 'node:timers/promises';
import { InputError } from '../common/errors.js';
import { sum } from '../common/numbers.js';
import { counted } from '../data/summary.js';
import type { EvaluationSet } from '../evaluation/evaluation-set.js';
import type { Scorer } from '../evaluation/grader.js';
import type { CausalLM } from '../models/decoders/causal-lm.js';
import { fromPretrained } from '../models/pretrained.js';
import { calibrationTokens } from '../oneshot/calibration-text.js';
import type { EvaluateSettings } from './options.js';
import type { Trial } from './trial.js';

const USUAL = { texts: 256, tokensInText: 256 };

/** The negative log-likelihood of all of a text's tokens but the first. */
export const lossOf = (model: CausalLM, ids: number[]): number =>
  Math.log(model.perplexity([ids])) * (ids.length - 1);

/** One over the perplexity, so that more is better. */
export function likelihoodScorer(sequences: number[][], losses: number[]): Scorer {
  return (items) =>
    Math.exp(-sum(items.map((at) => losses[at])) / sum(items.map((at) => sequences[at].length - 1)));
}

function perplexitySet(sequences: number[][]): EvaluationSet<CausalLM, number[]> {
  return {
    length: sequences.length,
    work: sum(sequences.map(({ length }) => length)),
    async answerAll(model, signal) {
      const losses: number[] = [];
      for (const ids of sequences) {
        signal?.throwIfAborted();
        losses.push(lossOf(model, ids));
        await yieldToEventLoop();
      }
      return losses;
    },
    answerOne: (model, index) => Promise.resolve(lossOf(model, sequences[index % sequences.length])),
    answerMany: (model, most) =>
      Promise.resolve(sequences.slice(0, most).map((ids) => lossOf(model, ids)).length),
    graderOf: () => ({
      count: sequences.length,
      isUnbounded: true,
      scorerOf: (losses) => likelihoodScorer(sequences, losses),
      changesIn: () => [],
    }),
  };
}

/** Both models must make the same tokens of the texts. */
export async function languageTrial(
  locations: string[],
  settings: EvaluateSettings,
): Promise<Trial<CausalLM>> {
  const { data, encoding, delimiter, quotes, header, sheet, maxExamples = USUAL.texts } = settings;
  const models = locations.map((location) => fromPretrained<CausalLM>(location).eval());
  const maxSeqLength = Math.min(
    USUAL.tokensInText,
    ...models.map((model) => model.settings.max_position_embeddings),
  );
  const limits = {
    encoding,
    delimiter,
    quotes,
    header,
    sheet,
    maxSeqLength,
    textColumn: settings.textColumnName ?? settings.inputColumnNames?.[0],
    numCalibrationSamples: maxExamples,
  };
  const tokenized: number[][][] = [];
  for (const [at, model] of models.entries()) {
    tokenized.push((await calibrationTokens(data, model, locations[at], limits)) ?? []);
  }
  if (tokenized.some((own) => String(own) !== String(tokenized[0]))) {
    throw new InputError(
      'The two models have different tokenizers, so their perplexities cannot be compared. Evaluate each alone.',
    );
  }
  const sequences = tokenized[0].filter(({ length }) => length > 1);
  if (sequences.length === 0) throw new InputError(`${data} has no text of two tokens or more.`);
  return {
    task: 'text-generation',
    metric: 'perplexity',
    hasLabels: true,
    isInverse: true,
    models,
    set: perplexitySet(sequences),
    notes: [
      `up to ${counted(maxExamples, 'text')} are used, and ${maxSeqLength} tokens of each. The speeds are libtorch's`,
    ],
  };
}
