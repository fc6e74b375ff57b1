// The public API. Whatever is exported here is promised for ever.
import './serving/fallbacks.js';

export { InputError } from './common/errors.js';
export { QueueFullError } from './runtime/engine/gate.js';
export type { TaskInput, TaskOutput } from './runtime/tasks/registry.js';
export type { Json } from './common/objects.js';

export { DisposedTensorError } from './tensor/base.js';
export {
  arange,
  cat,
  eye,
  full,
  fullLike,
  ones,
  onesLike,
  rand,
  randint,
  randn,
  randperm,
  stack,
  tensor,
  type TensorOptions,
  where,
  zeros,
  zerosLike,
} from './tensor/create.js';
export { cuda, type Device, getNumThreads, setNumThreads } from './tensor/device.js';
export type { DType, TypedArray } from './tensor/dtype.js';
export { getRngState, manualSeed, setRngState } from './tensor/random.js';
export { memory, noGrad, tidy } from './tensor/scope.js';
export { type Shape, Tensor } from './tensor/tensor.js';

export * as distributed from './distributed/index.js';
export * as nn from './nn/index.js';
export * as optim from './optim/index.js';

export {
  isMatch,
  isNarrowMatch,
  matchModulesSet,
  matchNamedModules,
  matchNamedParameters,
  matchTargets,
} from './match/modules.js';
export { getLowestCommonAncestorName } from './match/pattern.js';

export { RecipeError } from './recipe/errors.js';
export * as pruning from './algorithms/pruning/index.js';
export * as quantization from './algorithms/quantization/index.js';
export type { Inputs } from './nn/inputs.js';
export type { Logger, LogRecord } from './schedule/context.js';
export * as modifiers from './modifiers/index.js';
export { ScheduledModifierManager } from './schedule/manager.js';
export type { ManagerState } from './schedule/run.js';
export { ScheduledOptimizer } from './schedule/scheduled-optimizer.js';

export { type ExportOptions, type ExportReport, ModuleExporter } from './interchange/onnx/exporter.js';
export * as onnx from './interchange/onnx/index.js';
export { exportRuntime, type RuntimeReport } from './deployment/runtime.js';

export * as jit from './interchange/torchscript/index.js';
export { loadCheckpoint, readStateDict, saveCheckpoint } from './formats/checkpoint.js';
export * as models from './models/index.js';
export * as data from './data/index.js';

export * as loggers from './training/public-loggers.js';
export * as metrics from './evaluation/public-metrics.js';
export type { Metrics } from './tasks/task.js';
export type { TrainerCallbacks, TrainerOptions, TrainResult } from './training/options.js';
export type { OneshotOptions, OneshotResult } from './oneshot/job.js';
export { oneshot } from './oneshot/oneshot.js';
export { Trainer } from './training/trainer.js';

export { Pipeline } from './inference/pipeline.js';
export type { Classification } from './runtime/tasks/text-classification.js';
export type { Entity, Tagging } from './runtime/tasks/token-classification.js';
export type { ExtractedAnswer } from './runtime/tasks/question-answering.js';
export type { FilledMask } from './runtime/tasks/masked-language-modeling.js';
export type { Ranked, RankingInput } from './runtime/tasks/text-ranking.js';
export type { CompiledLayer } from './compiler/sections.js';
export { compile, type CompiledModel, type CompileOptions } from './compiler/compiled-model.js';
export { compress } from './compress/compress.js';
export type { CompressOptions, Metric } from './compress/options.js';
export type { CompressReport } from './compress/report/report.js';
export { learn } from './learn/learn.js';
export type { LearnOptions } from './learn/options.js';
export type { LearnReport } from './learn/report/report.js';
export { evaluate } from './evaluate/evaluate.js';
export type { EvaluateOptions } from './evaluate/options.js';
export type { EvaluateReport } from './evaluate/report.js';
export type { ImageClassification, ImageOptions, ImagePipeline } from './runtime/images/image-pipeline.js';
export type { ImageInput } from './runtime/images/sources.js';
export { exportGguf, type GgufOptions, type GgufReport } from './deployment/gguf.js';
