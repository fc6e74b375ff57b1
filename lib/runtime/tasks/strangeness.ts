// How far an input's logits lie from those that are usual for its best class.
import { argmax } from '../support/numbers.js';

/**
 * `means` has each class's usual logits. `whitening` is the lower triangle of a matrix that makes their deviations
 * independent. An input is a stranger if its strangeness is above `most`.
 */
export type Profile = { means: number[][]; whitening: number[][]; credit: number; most: number };

/** Mahalanobis's distance (Lee et al., 2018), less a credit for the best logit. A clearer case than usual is never strange. */
export function strangenessOf(logits: ArrayLike<number>, { means, whitening, credit }: Profile): number {
  const best = argmax(logits);
  const deviations = means[best].map((mean, at) => logits[at] - mean);
  if (deviations[best] > 0) return -Infinity;
  let squares = 0;
  for (const row of whitening) {
    let whitened = 0;
    for (let at = 0; at < row.length; at++) whitened += row[at] * deviations[at];
    squares += whitened ** 2;
  }
  return Math.sqrt(squares) - credit * logits[best];
}
