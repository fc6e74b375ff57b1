import { z } from 'zod';
import type { Tensor } from '../tensor/tensor.js';
import { GradualPruningModifier } from './gradual-pruning.js';

/** Gradual magnitude pruning (Zhu and Gupta, 2017): the smallest weights go first. */
export class GMPruningModifier extends GradualPruningModifier.with({
  scoreType: z.enum(['magnitude']).default('magnitude'),
}) {
  protected scores(): Tensor[] {
    return this.masks.weights;
  }
}

/** SparseML's other name for `GMPruningModifier`. */
export class MagnitudePruningModifier extends GMPruningModifier {}

/** Magnitude pruning with one threshold for all its parameters. */
export class GlobalMagnitudePruningModifier extends GMPruningModifier.with({ globalSparsity: true }) {}
