// Every modifier that a recipe can name without registering it. A new one is one more line.
export { ConstantPruningModifier } from './pruning/constant.js';
export { DistillationModifier } from './distillation/distillation.js';
export { EpochRangeModifier } from './training/epoch-range.js';
export { LearningRateFunctionModifier } from './training/learning-rate-function.js';
export { LearningRateModifier } from './training/learning-rate.js';
export {
  GlobalMagnitudePruningModifier,
  GMPruningModifier,
  MagnitudePruningModifier,
} from './pruning/magnitude.js';
export { QuantizationModifier } from './quantization/quantization.js';
export { SetLearningRateModifier } from './training/set-learning-rate.js';
export { SetWeightDecayModifier } from './training/set-weight-decay.js';
export { TrainableParamsModifier } from './training/trainable-params.js';
export { AWQModifier } from './calibrated/awq.js';
export { SmoothQuantModifier } from './calibrated/smoothquant.js';
export { GPTQModifier } from './calibrated/gptq.js';
export { SparseGPTModifier } from './calibrated/sparsegpt.js';
export { WandaPruningModifier } from './calibrated/wanda.js';
export { OBSPruningModifier } from './pruning/obs.js';
export { MFACPruningModifier } from './pruning/mfac.js';
export { MovementPruningModifier } from './pruning/movement.js';
export { ACDCPruningModifier } from './pruning/acdc.js';
export { RigLPruningModifier } from './pruning/rigl.js';
export { TopKASTPruningModifier } from './pruning/topkast.js';
export { PowerpropagationModifier } from './pruning/powerpropagation.js';
export { StructuredPruningModifier } from './pruning/structured.js';
export { LayerThinningModifier } from './pruning/layer-thinning.js';
export { LayerPruningModifier } from './pruning/layer-pruning.js';
export { PerLayerDistillationModifier } from './distillation/per-layer-distillation.js';
export { GradualParamModifier } from './training/gradual-param.js';
export { SetParamModifier } from './training/set-param.js';
export { SparsificationLoggingModifier } from './training/sparsification-logging.js';
export { ASRegModifier } from './pruning/activation-regularizer.js';
export { SaliencyPruningModifier } from './pruning/saliency-pruning.js';
export { DynamicQuantizationModifier } from './quantization/dynamic-quantization.js';
export { AutoRoundModifier } from './calibrated/autoround.js';
export { LogarithmicEqualizationModifier } from './calibrated/logarithmic-equalization.js';
export { REAPPruningModifier } from './calibrated/reap.js';
export { SpinQuantModifier } from './calibrated/spinquant.js';
export { QuIPModifier } from './calibrated/quip.js';
