import { InputError } from '../support/errors.js';
import { argmax, probabilitiesOf, range } from '../support/numbers.js';
import { mapInTurns } from '../support/turns.js';
import { encoderOf } from './length.js';
import { type Runner, type ServedTask } from './task.js';

/** What masked language modelling makes of one text. */
export interface FilledMask {
  /** For each mask in the text, the five likeliest tokens. */
  masks: { token: string; score: number }[][];
  /** With the likeliest in place. */
  text: string;
}

function likeliestIn(logits: Float32Array): { id: number; score: number }[] {
  const scores = probabilitiesOf(logits);
  return range(Math.min(5, scores.length)).map(() => {
    const id = argmax(scores);
    const score = scores[id];
    scores[id] = -1;
    return { id, score };
  });
}

async function predict(runner: Runner, inputs: readonly string[]): Promise<FilledMask[]> {
  const { tokenizer, maxTokens } = runner;
  const mask = tokenizer.idToToken(tokenizer.maskId ?? 0) ?? '';
  const encoder = encoderOf(runner);
  const sequences = await mapInTurns(
    inputs,
    (input) => encoder.encode(input, { maxLength: maxTokens }),
    runner.signal,
  );
  const places = sequences.map((tokens) =>
    tokens.flatMap(({ id }, at) => (id === tokenizer.maskId ? at : [])),
  );
  if (places.some((found) => found.length === 0)) {
    throw new InputError(`Each text needs a ${mask} to fill, within the model's length.`);
  }
  const candidates = await runner.logits(sequences, (rows, index) =>
    places[index].map((at) => likeliestIn(rows[at])),
  );
  return mapInTurns([...inputs.keys()], async (index) => {
    const masks = await mapInTurns(candidates[index], (found) =>
      mapInTurns(found, async ({ id, score }) => ({ token: (await tokenizer.decode([id])).trim(), score })),
    );
    const likeliest = masks.map(([best]) => best.token);
    return { masks, text: inputs[index].replaceAll(mask, () => likeliest.shift() ?? mask) };
  });
}

/** Fills in masked words. */
export const SERVED_MASKED_LANGUAGE_MODELING: ServedTask<string, FilledMask> = {
  aliases: ['mlm', 'fill-mask'],
  head: { classSuffix: 'ForMaskedLM', outputNames: ['logits'] },
  predict,
};
