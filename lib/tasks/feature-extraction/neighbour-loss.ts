// A loss for search: a student's query must put the passages near it in the teacher's order.
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';
import { RELEVANCE_STEP } from './search-grader.js';
import { unitLength } from './training.js';
import { type Embedded, matrixOf, similarities, vectorLoss } from './vectors.js';

/**
 * The loss on the vectors themselves, plus the KL divergence between the teacher's and the student's chances that each
 * of these passages is the answer. Those chances are the ones that the verdict assumes.
 */
export function neighbourLoss(
  passages: readonly Embedded[],
): (student: Tensor[], teacher: Tensor[]) => Tensor {
  const [{ similarity, vector }] = passages;
  const index = untracked(() => matrixOf(passages).keep());
  return (student, teacher) => {
    const [own, wanted] = [student, teacher].map(([vectors]) => {
      const served = vectors.to('float32').slice(1, 0, vector.length);
      return similarities(
        similarity === 'cosine' ? unitLength(served) : served,
        index.to(served.device),
        similarity,
      );
    });
    const deviation = wanted
      .sub(wanted.mean(1, { keepdim: true }))
      .square()
      .mean(1, { keepdim: true })
      .sqrt();
    const step = deviation.mul(RELEVANCE_STEP).clamp(1e-6);
    const [ownLog, wantedLog] = [own, wanted].map((scores) => scores.div(step).logSoftmax(1));
    const divergence = wantedLog.exp().mul(wantedLog.sub(ownLog)).sum(1).mean();
    return vectorLoss(student, teacher).add(divergence, { alpha: Number(process.env.NGAIN ?? 1) });
  };
}
