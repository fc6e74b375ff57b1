// A Pipeline in the shapes that LangChain.js asks for.
import type { AnyPipeline } from '../server/handler.js';
import { checkPositiveInteger } from '../support/numbers.js';
import { checkOptions } from '../support/objects.js';
import type { Ranked } from '../tasks/text-ranking.js';
import { modelFor } from './model.js';

/** LangChain's `EmbeddingsInterface`. */
export interface LangChainEmbeddings {
  embedDocuments(documents: string[]): Promise<number[][]>;
  embedQuery(query: string): Promise<number[]>;
}

/** What its `BaseDocumentCompressor` has. */
export interface LangChainCompressor {
  compressDocuments<Document extends { pageContent: string; metadata: object }>(
    documents: Document[],
    query: string,
  ): Promise<Document[]>;
}

/** What these adapters call, so that a long text is warned of as in any other call. */
interface Predicting {
  predict(inputs: unknown, options: object): Promise<unknown>;
}

/** An embedder for LangChain's vector stores. Queries and documents each get the model's prompt for them. */
export function langChainEmbeddings(pipeline: AnyPipeline): LangChainEmbeddings {
  modelFor('langChainEmbeddings', pipeline, 'feature-extraction');
  const embed = async (texts: string[], promptName: string): Promise<number[][]> => {
    const vectors = (await (pipeline as unknown as Predicting).predict(texts, {
      promptName,
    })) as Float32Array[];
    return vectors.map((vector) => Array.from(vector));
  };
  return {
    embedDocuments: (documents) => embed(documents, 'document'),
    embedQuery: async (query) => (await embed([query], 'query'))[0],
  };
}

/** A reranker as a document compressor. It gives copies of the `topK` best, or of all, with `metadata.relevanceScore`. */
export function langChainCompressor(
  pipeline: AnyPipeline,
  options: { topK?: number } = {},
): LangChainCompressor {
  const model = modelFor('langChainCompressor', pipeline, 'text-ranking');
  checkOptions('langChainCompressor', options, ['topK']);
  const { topK } = options;
  if (topK !== undefined) checkPositiveInteger('topK', topK);
  return {
    async compressDocuments(documents, query) {
      const texts = documents.map(({ pageContent }) => pageContent);
      const work = { tokens: 0, cutInputs: 0 };
      const ranked: Ranked[] = await model.rank(query, texts, work, { topK });
      return ranked.map(({ index, score }) => {
        const document = documents[index];
        const copy = Object.create(Object.getPrototypeOf(document) as object) as typeof document;
        return Object.assign(copy, document, { metadata: { ...document.metadata, relevanceScore: score } });
      });
    },
  };
}
