import { type Backend, checkBackend } from '../engine/engine.js';
import { describeValue, InputError } from '../support/errors.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { checkOptions } from '../support/objects.js';
import type { Ranked } from '../tasks/text-ranking.js';
import { bestOf } from './best.js';
import { checkPrecision, type Precision } from './packing.js';
import { bitScorer, engineScorer, type Scorer, type Values } from './scorers.js';

/** As many as a layer of the engine has outputs. */
const MOST_VECTORS = 2 ** 22;

const ARRAYS = {
  float32: Float32Array,
  int8: Int8Array,
  uint8: Uint8Array,
  binary: Int8Array,
  ubinary: Uint8Array,
};

/** The options of `VectorIndex.create`. */
export interface VectorIndexOptions {
  /** What `predict` was asked for. It need not be given for Float32Arrays. */
  precision?: Precision;
  threads?: number;
  backend?: Backend;
}

function checkVector(what: string, vector: unknown, precision: Precision, length: number | undefined): void {
  const { name } = ARRAYS[precision];
  if (Object.prototype.toString.call(vector) !== `[object ${name}]`) {
    throw new InputError(
      `${what} must be a ${name}, since the precision is ${precision}, but is ${describeValue(vector)}. Give the index and predict the same precision.`,
    );
  }
  const values = vector as Values;
  if (values.length !== length || length === 0) {
    throw new InputError(`${what} has ${values.length} values, where the first vector has ${length}.`);
  }
  if (precision === 'float32' && !values.every(Number.isFinite)) {
    throw new InputError(`${what} holds NaN or infinity.`);
  }
}

/**
 * Finds the vectors with the highest dot product with a query, exactly: it reads them all. For vectors of length 1, that
 * is the order of their cosines. It keeps a copy of the vectors in memory.
 *
 * @example
 * ```ts
 * import { Pipeline, VectorIndex } from 'sparsetorch/runtime';
 *
 * const embedder = await Pipeline.create({ task: 'feature-extraction', modelPath: 'served-embedder' });
 * const vectors = await embedder.predict(['a wonderful film', 'a dull one'], { precision: 'int8' });
 * const index = await VectorIndex.create(vectors, { precision: 'int8' });
 * const [best] = await index.search(await embedder.predict('a good film', { precision: 'int8' }), { topK: 1 });
 * ```
 */
export class VectorIndex {
  private constructor(
    private scorer: Scorer | undefined,
    private readonly precision: Precision,
    private readonly length: number,
  ) {}

  static async create(
    vectors: readonly (Float32Array | Int8Array | Uint8Array)[],
    options: VectorIndexOptions = {},
  ): Promise<VectorIndex> {
    checkOptions('VectorIndex.create', options, ['precision', 'threads', 'backend']);
    const { precision = 'float32' } = options;
    checkPrecision('precision', precision);
    checkBackend('backend', options.backend);
    const isList: boolean = Array.isArray(vectors);
    if (!isList || vectors.length === 0 || vectors.length > MOST_VECTORS) {
      throw new InputError(`An index takes an array of 1 to ${MOST_VECTORS.toLocaleString('en')} vectors.`);
    }
    const length = vectors[0]?.length;
    for (const [at, vector] of vectors.entries()) checkVector(`Vector ${at}`, vector, precision, length);
    const all = new ARRAYS[precision](vectors.length * length);
    for (const [at, vector] of vectors.entries()) all.set(vector, at * length);
    const scorer = precision.endsWith('binary')
      ? bitScorer(all, length)
      : await engineScorer(all, length, options);
    return new VectorIndex(scorer, precision, length);
  }

  /** The best `topK`, 10 by default, each with its place among the vectors. */
  async search(
    query: Float32Array | Int8Array | Uint8Array,
    options: { topK?: number; signal?: AbortSignal } = {},
  ): Promise<Ranked[]> {
    checkOptions('search', options, ['topK', 'signal']);
    const topK = checkPositiveInteger('topK', options.topK ?? 10);
    checkVector('The query', query, this.precision, this.length);
    options.signal?.throwIfAborted();
    if (!this.scorer) throw new InputError('The index has been closed. Create it again.');
    return bestOf(await this.scorer.scoresOf(query, options.signal), topK);
  }

  /** Frees the memory and the threads now. */
  async close(): Promise<void> {
    const { scorer } = this;
    this.scorer = undefined;
    await scorer?.close();
  }
}
