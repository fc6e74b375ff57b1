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
