export * from './mask-creators.js';
export { applyMask, sparsityOf } from './masks.js';
export { type Interpolation, PruningScheduler, type PruningSchedulerConfig } from './scheduler.js';
export { activationSparsity } from './activations.js';
