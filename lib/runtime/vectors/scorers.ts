// The dot products of a query with every stored vector.
import type { Backend } from '../engine/engine.js';
import { Executor } from '../engine/executor.js';
import { engineBytesOf, outlineOf } from '../format/program.js';
import type { TensorBytes } from '../format/safetensors.js';
import type { Step } from '../format/steps.js';
import type { Precision, VectorOf } from './packing.js';

/** One vector, or many laid end to end. */
export type Values = VectorOf<Precision>;

/** Holds the vectors. */
export interface Scorer {
  scoresOf(query: Values, signal?: AbortSignal): Promise<ArrayLike<number>>;
  close(): Promise<void>;
}

const bytesOf = ({ buffer, byteOffset, byteLength }: Values): Uint8Array =>
  new Uint8Array(buffer, byteOffset, byteLength);

/** uint8 has the levels of int8, plus 128. */
const signed = (values: Values): Values =>
  values instanceof Uint8Array ? new Int8Array(values.map((level) => level ^ 0x80).buffer) : values;

function layerOf(vectors: Values, width: number): Step<TensorBytes> {
  const count = vectors.length / width;
  const layer = { op: 'linear' as const, inputs: [0] };
  const weight = { shape: [count, width], bytes: bytesOf(vectors) };
  if (vectors instanceof Float32Array) return { ...layer, weight: { ...weight, dtype: 'F32' } };
  const scales: TensorBytes = {
    dtype: 'F32',
    shape: [count],
    bytes: bytesOf(new Float32Array(count).fill(1)),
  };
  return { ...layer, weight: { ...weight, dtype: 'I8' }, scales, quantizer: [1, -128, 127] };
}

/** To the engine, the vectors are the weight of a layer. Queries that arrive together share a pass over it. */
export async function engineScorer(
  given: Values,
  width: number,
  { threads, backend }: { threads?: number; backend?: Backend },
): Promise<Scorer> {
  const vectors = signed(given);
  const count = vectors.length / width;
  const program = {
    signature: { inputs: [{ name: 'query', shape: [width] }], outputs: [{ name: 'scores', shape: [count] }] },
    steps: [
      { op: 'input', name: 'query', inputs: [], shape: [1, 1, width] } as Step<TensorBytes>,
      layerOf(vectors, width),
    ],
    outputs: [{ step: 1 }],
  };
  const executor = await Executor.load(
    { ...outlineOf(program), bytes: engineBytesOf(program) },
    threads,
    backend,
  );
  return {
    scoresOf: async (query, signal) =>
      (await executor.runArrays(1, [Float32Array.from(signed(query))], signal))[0],
    close: () => executor.close(),
  };
}

function countOnes(word: number): number {
  const pairs = word - ((word >>> 1) & 0x55555555);
  const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
  return Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
}

/** Bits count as 1 and -1. They are so few that JavaScript compares them as fast as the engine reads bytes. */
export function bitScorer(vectors: Values, rowBytes: number): Scorer {
  const count = vectors.length / rowBytes;
  const rowWords = Math.ceil(rowBytes / 4);
  const wordsOf = (values: Values): Int32Array => {
    const bytes = bytesOf(values);
    const words = new Int32Array((bytes.length / rowBytes) * rowWords);
    const padded = new Uint8Array(words.buffer);
    for (let row = 0; row * rowBytes < bytes.length; row++) {
      padded.set(bytes.subarray(row * rowBytes, (row + 1) * rowBytes), 4 * row * rowWords);
    }
    return words;
  };
  const stored = wordsOf(vectors);
  return {
    scoresOf(query) {
      const wanted = wordsOf(query);
      const scores = new Int32Array(count);
      for (let row = 0; row < count; row++) {
        let differences = 0;
        for (let word = 0; word < rowWords; word++) {
          differences += countOnes(stored[row * rowWords + word] ^ wanted[word]);
        }
        scores[row] = 8 * rowBytes - 2 * differences;
      }
      return Promise.resolve(scores);
    },
    close: () => Promise.resolve(),
  };
}
