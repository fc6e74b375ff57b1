// Every modifier that a recipe can name without registering it. A new one is one more line.
export { ConstantPruningModifier } from './constant-pruning.js';
export { DistillationModifier } from './distillation.js';
export { EpochRangeModifier } from './epoch-range.js';
export { LearningRateFunctionModifier } from './learning-rate-function.js';
export { LearningRateModifier } from './learning-rate.js';
export {
  GlobalMagnitudePruningModifier,
  GMPruningModifier,
  MagnitudePruningModifier,
} from './magnitude-pruning.js';
export { QuantizationModifier } from './quantization.js';
export { SetLearningRateModifier } from './set-learning-rate.js';
export { SetWeightDecayModifier } from './set-weight-decay.js';
export { TrainableParamsModifier } from './trainable-params.js';
export { AWQModifier, SmoothQuantModifier } from './smoothing.js';
export { GPTQModifier } from './gptq.js';
export { SparseGPTModifier, WandaPruningModifier } from './calibrated-pruning.js';
export { OBSPruningModifier } from './obs-pruning.js';
export { MFACPruningModifier } from './mfac-pruning.js';
export { MovementPruningModifier } from './movement-pruning.js';
export { ACDCPruningModifier } from './acdc-pruning.js';
export { RigLPruningModifier } from './rigl-pruning.js';
export { TopKASTPruningModifier } from './topkast-pruning.js';
export { PowerpropagationModifier } from './powerpropagation.js';
export { StructuredPruningModifier } from './structured-pruning.js';
export { LayerThinningModifier } from './layer-thinning.js';
export { LayerPruningModifier } from './layer-pruning.js';
export { PerLayerDistillationModifier } from './per-layer-distillation.js';
export { GradualParamModifier, SetParamModifier } from './set-param.js';
export { SparsificationLoggingModifier } from './sparsification-logging.js';
export { ASRegModifier } from './activation-regularizer.js';
