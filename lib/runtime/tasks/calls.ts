// One call's inputs: taken as they are at that moment, and answered a slice at a time.
import { isPlainObject, mapValues } from '../support/objects.js';
import { Semaphore } from '../support/semaphore.js';
import { takingTurns } from '../support/turns.js';

const CHARACTERS_A_TOKEN = 4;
const SLICE = { inputs: 256, tokens: 8192 };
/** Further slices of all calls wait as text, which takes a tenth of the memory. Short ones never wait. */
const TOKENIZED = { most: 131_072, short: 512 };

/** A copy that the caller cannot change any more. Strings are shared. */
export function snapshotOf(input: unknown): unknown {
  if (typeof input !== 'object' || input === null || Array.isArray(input)) return input;
  if (!isPlainObject(input)) return input;
  return mapValues(input, (value) => (Array.isArray(value) ? [...(value as unknown[])] : value));
}

/** About how many tokens an input has, where each of its texts is cut at `maxLength`. */
export function estimatedTokens(input: unknown, maxLength: number, depth: number = 0): number {
  if (typeof input === 'string') return Math.min(maxLength, 2 + input.length / CHARACTERS_A_TOKEN);
  if (typeof input !== 'object' || input === null || depth > 1) return 1;
  let total = 1;
  for (const part of Object.values(input)) total += estimatedTokens(part, maxLength, depth + 1);
  return total;
}

/** Answers the calls of one pipeline, with a bound on what is tokenized and not yet run. */
export class Slicer {
  private readonly tokenized = new Semaphore(TOKENIZED.most);

  /** The next slice is tokenized while one runs. */
  async answer<Result>(
    inputs: readonly unknown[],
    tokens: readonly number[],
    signal: AbortSignal | undefined,
    answerSlice: (slice: readonly unknown[]) => Promise<Result[]>,
  ): Promise<Result[]> {
    if (inputs.length === 0 || (inputs.length === 1 && tokens[0] <= TOKENIZED.short)) {
      return answerSlice(inputs);
    }
    const results = new Array<Result>(inputs.length);
    const pause = takingTurns(signal);
    let next = 0;
    const answerOne = async (start: number, end: number): Promise<void> => {
      signal?.throwIfAborted();
      for (const [at, result] of (await answerSlice(inputs.slice(start, end))).entries()) {
        results[start + at] = result;
      }
    };
    const takeSlices = async (): Promise<void> => {
      while (next < inputs.length) {
        const start = next;
        let count = 0;
        while (next < Math.min(inputs.length, start + SLICE.inputs) && count < SLICE.tokens) {
          count += tokens[next++];
        }
        const end = next;
        const work = (): Promise<void> => answerOne(start, end);
        try {
          await (count <= TOKENIZED.short
            ? work()
            : this.tokenized.hold(Math.min(count, TOKENIZED.most / 4), work));
          if (next < inputs.length) await pause();
        } catch (error) {
          next = inputs.length;
          throw error;
        }
      }
    };
    await Promise.all([takeSlices(), takeSlices()]);
    return results;
  }
}
