// `sparsetorch/runtime`. Nothing that it does loads libtorch.
export { type PipelineOptions, type PredictOptions, QueueFullError } from './base-pipeline.js';
export { Model, type ModelInputs, type ShapedArray } from './model.js';
export { Pipeline } from './pipeline.js';
