// An embedder's vectors, made and compared as in real use.
import { relativeError } from '../../algorithms/distillation/loss.js';
import { range } from '../../common/numbers.js';
import { SERVED_FEATURE_EXTRACTION } from '../../runtime/tasks/feature-extraction.js';
import { sentenceSettingsIn, type Similarity } from '../../runtime/tasks/sentence-settings.js';
import type { Runner } from '../../runtime/tasks/task.js';
import { tensor } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import type { Tensor } from '../../tensor/tensor.js';
import type { Passage } from '../search/made-queries.js';
import type { Query } from '../search/search-data.js';
import { unitLength } from './training.js';

/** A vector, and how its model's vectors are compared. */
export interface Embedded {
  vector: Float32Array;
  similarity: Similarity;
}

/** A plain text gets the model's default prompt. A query or a passage gets its own. */
export type EmbedderInput = string | Query | Passage;

function requestFor(input: EmbedderInput): { text: string; promptName?: string } {
  if (typeof input === 'string') return { text: input };
  return 'query' in input
    ? { text: input.query, promptName: 'query' }
    : { text: input.document, promptName: 'document' };
}

/** Each input with the prompt for its kind. */
export async function embed(runner: Runner, inputs: readonly unknown[]): Promise<Embedded[]> {
  const { similarity = 'cosine' } = sentenceSettingsIn(runner.config);
  const requests = (inputs as EmbedderInput[]).map(requestFor);
  const embedded = new Array<Embedded>(inputs.length);
  for (const promptName of new Set(requests.map((request) => request.promptName))) {
    const places = range(inputs.length).filter((at) => requests[at].promptName === promptName);
    const texts = places.map((at) => requests[at].text);
    const vectors = await SERVED_FEATURE_EXTRACTION.predict(runner, texts, { promptName });
    for (const [index, at] of places.entries()) embedded[at] = { vector: vectors[index], similarity };
  }
  return embedded;
}

/** A row for each vector. For the cosine they have a length of 1. */
export function matrixOf(embedded: readonly Embedded[]): Tensor {
  const [{ vector: first, similarity }] = embedded;
  const values = new Float32Array(embedded.length * first.length);
  for (const [row, { vector }] of embedded.entries()) values.set(vector, row * first.length);
  const matrix = tensor(values, { shape: [embedded.length, first.length] });
  return similarity === 'cosine' ? unitLength(matrix) : matrix;
}

/** Of each row of `a` with each row of `b`, or of each such pair in a batch. More is nearer. */
export function similarities(a: Tensor, b: Tensor, similarity: Similarity): Tensor {
  if (similarity === 'cosine' || similarity === 'dot') return a.matmul(b.transpose(-1, -2));
  return call('cdist', a, b, similarity === 'euclidean' ? 2 : 1).neg();
}

/** True if one model's vectors can be compared with the other's. */
export const areComparable = (a: Embedded, b: Embedded): boolean =>
  a.vector.length === b.vector.length && a.similarity === b.similarity;

/** Half of the squared distance is 1 less the cosine. Lengths count too, where the model does not fix them. */
export function vectorLoss([student]: Tensor[], [teacher]: Tensor[]): Tensor {
  const [own, wanted] = [student, teacher].map((vectors) => vectors.to('float32'));
  return unitLength(own).sub(unitLength(wanted)).square().sum(1).mean().add(relativeError(own, wanted));
}
