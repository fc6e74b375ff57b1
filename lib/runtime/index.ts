// `sparsetorch/runtime`. Nothing that it does loads libtorch.
export type { PipelineOptions, PredictOptions } from './base-pipeline.js';
export { QueueFullError } from './gate.js';
export type { ModelInputs, ModelOutputs, ShapedArray } from './model-inputs.js';
export { Model } from './model.js';
export { Pipeline } from './pipeline.js';
export type { ImageClassification, ImageInput, ImageOptions, ImagePipeline } from './image-pipeline.js';
