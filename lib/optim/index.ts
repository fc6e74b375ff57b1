export * from './adam.js';
export * from './grda.js';
export { Optimizer } from './optimizer.js';
export type { OptimizerOptions, OptimizerStateDict, ParamGroup, Params, ParamState } from './optimizer.js';
export * from './rmsprop.js';
export * from './sgd.js';
