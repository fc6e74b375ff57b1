// This file is only type-checked.
import type { EmbeddingsInterface } from '@langchain/core/embeddings';
import type { BaseDocumentCompressor } from '@langchain/core/retrievers/document_compressors';
import type { EmbeddingModel, RerankingModel } from 'ai';
import { Pipeline, type TaskOutput } from 'sparsetorch/runtime';
import {
  aiEmbeddingModel,
  aiRerankingModel,
  langChainCompressor,
  langChainEmbeddings,
} from 'sparsetorch/runtime/adapters';

const modelPath = 'small';
const pipeline = await Pipeline.create({ modelPath, task: 'feature-extraction' });
langChainEmbeddings(pipeline) satisfies EmbeddingsInterface;
langChainCompressor(pipeline) satisfies BaseDocumentCompressor;
aiEmbeddingModel(pipeline) satisfies EmbeddingModel;
aiRerankingModel(pipeline) satisfies RerankingModel;

type Vector = TaskOutput<'feature-extraction'>;
export const embed = (texts: string | string[]): Promise<Vector | Vector[]> => pipeline.predict(texts);
export const openAny = (task?: string) => Pipeline.create({ modelPath, task });
await Pipeline.create({ modelPath, task: 'Sentiment_Analysis' });
await Pipeline.create({ modelPath });
// @ts-expect-error There is no such task.
await Pipeline.create({ modelPath, task: 'feature-extration' });
