// Embeds inputs that a client has tokenized itself.
import type { TextInternals } from '../internals.js';
import { InputError } from '../support/errors.js';
import { sum } from '../support/numbers.js';
import type { Runner } from '../tasks/task.js';
import type { Token } from '../tokenizer/token.js';
import { unitVector } from '../vectors/packing.js';
import { type Asking, noteCut, type Work } from './asking.js';

const LISTS_AT_ONCE = 64;

/** Gives the function that puts ids between the model's special tokens, unless they have those already. */
async function framer(
  { tokenizer, maxLength }: Runner,
  work: Work,
  asking: Asking,
): Promise<(ids: number[]) => Token[]> {
  const sample = await tokenizer.encode('a');
  const before = sample.slice(
    0,
    sample.findIndex(({ sequence }) => sequence === 0),
  );
  const after = sample.slice(sample.findLastIndex(({ sequence }) => sequence === 0) + 1);
  const room = maxLength - before.length - after.length;
  return (ids) => {
    if (ids.some((id) => id >= tokenizer.vocabSize)) {
      throw new InputError(
        `A token's id is beyond this model's ${tokenizer.vocabSize}, so another tokenizer made it. Send the text itself.`,
      );
    }
    const hasAt = (start: number, special: Token[]): boolean =>
      special.every(({ id }, at) => ids[start + at] === id);
    const start = hasAt(0, before) ? before.length : 0;
    const end = ids.length - (hasAt(ids.length - after.length, after) ? after.length : 0);
    const body = ids.slice(start, end);
    if (body.length > room) noteCut(maxLength, work, asking);
    const kept = asking.keepsEnd ? body.slice(-room) : body.slice(0, room);
    work.tokens += before.length + kept.length + after.length;
    return [...before, ...kept.map((id) => ({ ...sample[before.length], id })), ...after];
  };
}

/** They get no prompt. */
export async function embedIds(
  { runner, gate, dimensions }: TextInternals,
  lists: number[][],
  work: Work,
  asking: Asking,
): Promise<Float32Array[]> {
  if (asking.promptName !== undefined) {
    throw new InputError('A prompt goes before a text, and not before token ids.');
  }
  const framed = await framer(runner, work, asking);
  const shortened = ([whole]: Float32Array[]): Float32Array => {
    const vector = whole.slice(0, asking.truncateDim ?? dimensions);
    return asking.normalize ? unitVector(vector) : vector;
  };
  const embedAll = async (): Promise<Float32Array[]> => {
    const vectors: Float32Array[] = [];
    for (let start = 0; start < lists.length; start += LISTS_AT_ONCE) {
      const sequences = lists.slice(start, start + LISTS_AT_ONCE).map(framed);
      vectors.push(...(await runner.logits(sequences, shortened, work.signal)));
    }
    return vectors;
  };
  return gate.pass(work.signal, embedAll, sum(lists.map(({ length }) => Math.min(length, runner.maxLength))));
}
