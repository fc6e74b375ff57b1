// `sparsetorch-runtime/adapters`, and `sparsetorch/runtime/adapters`. Whatever is exported here is promised for ever.
export { aiEmbeddingModel, aiRerankingModel } from './ai-sdk.js';
export { langChainCompressor, langChainEmbeddings } from './langchain.js';
