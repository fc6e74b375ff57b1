import { describeValue, InputError } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import { unitVector } from '../vectors/packing.js';
import { encoderOf } from './length.js';
import { promptFor, sentenceEncoder, sentenceSettingsIn } from './sentence-settings.js';
import { type EmbeddingOptions, type Runner, type ServedTask } from './task.js';

function shortened(vector: Float32Array, truncateDim: number | null, normalize: boolean): Float32Array {
  if (truncateDim !== null && truncateDim > vector.length) {
    throw new InputError(
      `truncateDim is ${truncateDim}, but the model's vectors have only ${vector.length} values.`,
    );
  }
  // A copy, since the rows of a batch share one buffer.
  const kept = vector.slice(0, truncateDim ?? undefined);
  return normalize ? unitVector(kept) : kept;
}

async function predict(
  runner: Runner,
  inputs: readonly string[],
  options: EmbeddingOptions = {},
): Promise<Float32Array[]> {
  const settings = sentenceSettingsIn(runner.config);
  const { truncateDim = settings.truncateDim, normalize = false } = options;
  const prompt = promptFor(settings, options);
  if (truncateDim !== null) checkPositiveInteger('truncateDim', truncateDim);
  const stranger = inputs.findIndex((input) => typeof input !== 'string');
  if (stranger >= 0) {
    throw new InputError(`An embedder takes texts, but got ${describeValue(inputs[stranger])}.`);
  }
  const sequences = await mapInTurns(
    inputs,
    await sentenceEncoder(encoderOf(runner), settings, prompt, runner.maxLength),
    runner.signal,
  );
  return runner.logits(sequences, ([vector]) => shortened(vector, truncateDim, normalize));
}

/** A vector for each text, for search, clustering and similarity. */
export const SERVED_FEATURE_EXTRACTION: ServedTask<string, Float32Array> = {
  aliases: ['embedding', 'embeddings', 'sentence-similarity'],
  head: { classSuffix: 'Model', outputNames: ['sentence_embedding'], isNamedInConfig: true },
  predict,
  optionNames: ['promptName', 'prompt', 'truncateDim', 'normalize'],
};
