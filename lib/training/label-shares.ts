// For texts with any number of labels, of which most are rare: what their frequencies alone tell.
import { sum } from '../common/numbers.js';
import { tensor } from '../tensor/create.js';
import { discarding } from '../tensor/scope.js';
import type { Linear } from '../nn/linear.js';

/** A head with the usual tiny weights moves its logits too slowly for a rare label ever to pass a half. */
const WEIGHT_GAIN = 10;

/** The share of the rows that has each label, and never 0 or 1. */
export const labelSharesOf = (counts: readonly number[], rows: number): number[] =>
  counts.map((count) => (count + 0.5) / (rows + 1));

/** The binary cross-entropy of a model that knows only these shares. */
export function lossOfShares(shares: readonly number[]): number {
  const entropies = shares.map((share) => -share * Math.log(share) - (1 - share) * Math.log(1 - share));
  return sum(entropies) / shares.length;
}

/** Makes each label as likely as it is in the data, so that training need not first learn that most are absent (Lin et al., 2017). */
export function startFromShares({ weight, bias }: Linear, shares: readonly number[]): void {
  discarding(() => {
    weight.mul_(WEIGHT_GAIN);
    bias?.copy_(tensor(shares.map((share) => Math.log(share / (1 - share)))));
  });
}
