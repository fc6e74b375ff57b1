// A Pipeline as a model of Vercel's AI SDK, in version 3 of its specification.
import type { Work } from '../server/asking.js';
import type { AnyPipeline } from '../server/handler.js';
import { checkOptions } from '../support/objects.js';
import { modelFor } from './model.js';

const NAMES = { specificationVersion: 'v3', provider: 'sparsetorch' } as const;

type Named = typeof NAMES & { modelId: string };
type Warnings = { type: 'other'; message: string }[];

/** Its `EmbeddingModelV3`. */
export interface AiEmbeddingModel extends Named {
  maxEmbeddingsPerCall: undefined;
  supportsParallelCalls: true;
  doEmbed(call: {
    values: string[];
    abortSignal?: AbortSignal;
    providerOptions?: Partial<Record<string, object>>;
  }): Promise<{ embeddings: number[][]; usage: { tokens: number }; warnings: Warnings }>;
}

/** Its `RerankingModelV3`. */
export interface AiRerankingModel extends Named {
  doRerank(call: {
    query: string;
    documents: { values: (string | object)[] };
    topN?: number;
    abortSignal?: AbortSignal;
  }): Promise<{ ranking: { index: number; relevanceScore: number }[]; warnings: Warnings }>;
}

function warningsOf({ cutInputs }: Work): Warnings {
  if (cutInputs === 0) return [];
  return [
    { type: 'other', message: `${cutInputs} of the texts were longer than the model reads, and were cut.` },
  ];
}

/** For `embed` and `embedMany`. `providerOptions.sparsetorch` takes `promptName`, `prompt`, `truncateDim` and `normalize`. */
export function aiEmbeddingModel(pipeline: AnyPipeline): AiEmbeddingModel {
  const model = modelFor('aiEmbeddingModel', pipeline, 'feature-extraction');
  return {
    ...NAMES,
    modelId: model.name,
    maxEmbeddingsPerCall: undefined,
    supportsParallelCalls: true,
    async doEmbed({ values, abortSignal, providerOptions }) {
      const options = providerOptions?.[NAMES.provider] ?? {};
      checkOptions('providerOptions.sparsetorch', options, [
        'promptName',
        'prompt',
        'truncateDim',
        'normalize',
      ]);
      const work = { signal: abortSignal, tokens: 0, cutInputs: 0 };
      const vectors = await model.ask('feature-extraction', [...values], work, options);
      return {
        embeddings: vectors.map((vector) => Array.from(vector)),
        usage: { tokens: work.tokens },
        warnings: warningsOf(work),
      };
    },
  };
}

/** For `rerank`. A document that is an object is read as its JSON. */
export function aiRerankingModel(pipeline: AnyPipeline): AiRerankingModel {
  const model = modelFor('aiRerankingModel', pipeline, 'text-ranking');
  return {
    ...NAMES,
    modelId: model.name,
    async doRerank({ query, documents, topN, abortSignal }) {
      const texts = documents.values.map((value) =>
        typeof value === 'string' ? value : JSON.stringify(value),
      );
      const work = { signal: abortSignal, tokens: 0, cutInputs: 0 };
      const ranked = await model.rank(query, texts, work, { topK: topN });
      return {
        ranking: ranked.map(({ index, score }) => ({ index, relevanceScore: score })),
        warnings: warningsOf(work),
      };
    },
  };
}
