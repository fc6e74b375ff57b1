import { z } from 'zod';
import { GRADUAL_KEYS, gradualPlan, type PruningPlan } from './plans.js';
import { PruningModifier } from './pruning-modifier.js';

/** Gradual magnitude pruning (Zhu and Gupta, 2017): the smallest weights go first. */
export class GMPruningModifier extends PruningModifier.with({
  ...GRADUAL_KEYS,
  /** What weights are ranked by. */
  scoreType: z.enum(['magnitude']).default('magnitude'),
}) {
  protected plan(): PruningPlan {
    return gradualPlan(this);
  }
}

/** SparseML's other name for `GMPruningModifier`. */
export class MagnitudePruningModifier extends GMPruningModifier {}

/** Magnitude pruning with one threshold for all its parameters. */
export class GlobalMagnitudePruningModifier extends GMPruningModifier.with({
  /** Sets one threshold for all the parameters, and not one for each. */
  globalSparsity: true,
}) {}
