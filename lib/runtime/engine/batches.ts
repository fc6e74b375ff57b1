// Lays requests end to end, as the engine takes them.
import type { TextSignature } from '../format/signature.js';
import { range, sum } from '../support/numbers.js';
import { PROMPT_MARK, type Token } from '../tokenizer/token.js';
import type { EngineBatch } from './engine.js';

/** One input of a text model. */
export type TokenSequence = readonly (Pick<Token, 'id' | 'typeId'> & Partial<Pick<Token, 'sequence'>>)[];

/** Some sequences of tokens, or some items of arrays. */
export interface Request {
  items: number;
  tokenCount: number;
  sequences: TokenSequence[];
  /** By input step. */
  arrays: Float32Array[];
}

/** A batch, less the arrays that the engine fills. */
type Inputs = Omit<EngineBatch, 'outputs'>;

/** The sequences in their order, up to about `most` tokens to a request. */
export function requestsFor(sequences: readonly TokenSequence[], most: number = Infinity): Request[] {
  const requests: Request[] = [];
  let request: Request | undefined;
  for (const tokens of sequences) {
    if (!request || request.tokenCount + tokens.length > most) {
      request = { items: 0, tokenCount: 0, sequences: [], arrays: [] };
      requests.push(request);
    }
    request.items++;
    request.tokenCount += tokens.length;
    request.sequences.push(tokens);
  }
  return requests;
}

/** The items in their order, up to `most` to a request. */
export function requestsForArrays(items: number, arrays: Float32Array[], most: number): Request[] {
  return range(Math.ceil(items / most)).map((index) => {
    const start = index * most;
    const end = Math.min(items, start + most);
    const own = arrays.map((values) =>
      values.subarray((start * values.length) / items, (end * values.length) / items),
    );
    return { items: end - start, tokenCount: 0, sequences: [], arrays: own };
  });
}

/** The arrays end to end. */
export function joined(arrays: Float32Array[]): Float32Array {
  if (arrays.length === 1) return arrays[0];
  const whole = new Float32Array(sum(arrays.map(({ length }) => length)));
  let at = 0;
  for (const array of arrays) {
    whole.set(array, at);
    at += array.length;
  }
  return whole;
}

/** For a model that takes arrays. */
export function arrayBatch(requests: Request[]): Inputs {
  return {
    starts: Int32Array.from(range(sum(requests.map(({ items }) => items)) + 1)),
    inputs: requests[0].arrays.map((_, input) => joined(requests.map(({ arrays }) => arrays[input]))),
  };
}

/** For a model that takes tokens. */
export function tokenBatch(requests: Request[], { positions_after: padding, skips }: TextSignature): Inputs {
  const skipped = new Set(skips?.ids);
  const alwaysRead = skips?.from ?? Infinity;
  const total = sum(requests.map(({ tokenCount }) => tokenCount));
  const items = sum(requests.map((request) => request.items));
  // One buffer, since making one costs as much as a tiny model's answer.
  const all = new Int32Array(3 * total + 2 * items + 1);
  const ids = all.subarray(0, total);
  const types = all.subarray(total, 2 * total);
  const positions = all.subarray(2 * total, 3 * total);
  const unpooled = all.subarray(3 * total, 3 * total + items);
  const starts = all.subarray(3 * total + items);
  let at = 0;
  let item = 0;
  for (const { sequences } of requests) {
    for (const tokens of sequences) {
      let position = padding === undefined ? 0 : padding + 1;
      let place = 0;
      for (const { id, typeId } of tokens) {
        ids[at] = id;
        types[at] = typeId;
        positions[at] = id === padding ? padding : position++;
        if (place++ < alwaysRead || !skipped.has(id)) at++;
      }
      unpooled[item] = Math.max(
        0,
        tokens.findIndex(({ sequence }) => sequence !== PROMPT_MARK),
      );
      starts[++item] = at;
    }
  }
  const read = (values: Int32Array): Int32Array => (at < total ? values.subarray(0, at) : values);
  return { starts, ids: read(ids), types: read(types), positions: read(positions), unpooled, inputs: [] };
}
