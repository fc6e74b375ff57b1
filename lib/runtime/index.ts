// `sparsetorch-runtime`, and `sparsetorch/runtime`. Whatever is exported here is promised for ever.
export type { PipelineOptions, PredictOptions } from './base-pipeline.js';
export { QueueFullError } from './engine/gate.js';
export type { ImageClassification, ImageOptions, ImagePipeline } from './images/image-pipeline.js';
export type { ImageEmbedder } from './images/image-embedder.js';
export type { ImageInput } from './images/sources.js';
export type { ModelInputs, ModelOutputs, ShapedArray } from './model-inputs.js';
export { Model } from './model.js';
export { Pipeline } from './pipeline.js';
export { InputError, SetupError } from './support/errors.js';
export type { FilledMask } from './tasks/masked-language-modeling.js';
export type { ExtractedAnswer } from './tasks/question-answering.js';
export type { TaskInput, TaskOutput } from './tasks/registry.js';
export type { Classification } from './tasks/text-classification.js';
export type { Ranked, RankingInput } from './tasks/text-ranking.js';
export type { Entity, Tagging } from './tasks/token-classification.js';
export { VectorIndex } from './vectors/vector-index.js';
