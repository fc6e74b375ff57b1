import { z } from 'zod';
import { GradualPruningModifier } from './pruning-modifier.js';

/** Gradual magnitude pruning (Zhu and Gupta, 2017): the smallest weights go first. */
export class GMPruningModifier extends GradualPruningModifier.with({
  scoreType: z.enum(['magnitude']).default('magnitude'),
}) {}

/** SparseML's other name for `GMPruningModifier`. */
export class MagnitudePruningModifier extends GMPruningModifier {}

/** Magnitude pruning with one threshold for all its parameters. */
export class GlobalMagnitudePruningModifier extends GMPruningModifier.with({ globalSparsity: true }) {}
