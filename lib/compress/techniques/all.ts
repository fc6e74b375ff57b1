import type { Move } from '../candidate.js';
import { BLOCK_SPARSITY } from './block-sparsity.js';
import { QUANTIZATION } from './quantization.js';
import type { Technique } from './technique.js';
import { THINNING } from './thinning.js';

/** Every technique, in the order that they are tried. A new one is one file, and one line here. */
export const TECHNIQUES: readonly Technique[] = [QUANTIZATION, THINNING, BLOCK_SPARSITY];

/** A few words for people. */
export function describeMove(move: Move): string {
  return TECHNIQUES.flatMap((technique) => technique.describe(move)).join(', ') || 'trained further';
}
