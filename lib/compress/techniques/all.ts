import type { Move } from '../candidate.js';
import { BAG } from './bag.js';
import { BLOCK_SPARSITY } from './block-sparsity.js';
import { CASCADE } from './cascade.js';
import { CODED_TABLE } from './coded-table.js';
import { CONVOLUTION } from './convolution.js';
import { FOUR_BIT_WEIGHTS } from './four-bit-weights.js';
import { NARROWING } from './narrowing.js';
import { QUANTIZATION } from './quantization.js';
import { SHALLOW_TRANSFORMER } from './shallow-transformer.js';
import { SHORTENING } from './shortening.js';
import { SKIPPING } from './skipping.js';
import type { Described, Technique, TinyKind } from './technique.js';
import { THINNING } from './thinning.js';
import { TOKEN_MERGING } from './token-merging.js';

/** Every technique that changes the original, in the order that they are tried. A new one is one file, and one line here. */
export const TECHNIQUES: readonly Technique[] = [
  QUANTIZATION,
  CODED_TABLE,
  THINNING,
  NARROWING,
  SKIPPING,
  SHORTENING,
  TOKEN_MERGING,
  BLOCK_SPARSITY,
  FOUR_BIT_WEIGHTS,
];

/** The cheapest first. */
export const TINY_KINDS: readonly TinyKind[] = [BAG, CONVOLUTION, SHALLOW_TRANSFORMER];

/** All that have a part in moves. */
export const DESCRIBED: readonly Described[] = [...TECHNIQUES, CASCADE];

/** A few words for people. */
export function describeMove(move: Move): string {
  return (
    move.tinyStudent ??
    (DESCRIBED.flatMap((technique) => technique.describe(move)).join(', ') || 'trained further')
  );
}
