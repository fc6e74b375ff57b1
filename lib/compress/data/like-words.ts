// Words of like meaning, by a model's own table.
import { tensor } from '../../tensor/create.js';
import { untracked } from '../../tensor/scope.js';
import { rowsOf, type Tensor } from '../../tensor/tensor.js';

const WORDS_AT_ONCE = 256;

/** For each of `asked`, the `count` of `among` whose rows point most nearly the same way. */
export function likeWordsOf(
  table: Tensor,
  asked: number[],
  among: number[],
  count: number,
): Map<number, number[]> {
  const nearest = untracked(() => {
    const centre = table.mean(0);
    const [own, others] = [asked, among].map((ids) => {
      const rows = table.indexSelect(0, tensor(ids, { dtype: 'int64' })).sub(centre);
      return rows.div(rows.square().sum(1, { keepdim: true }).sqrt().clamp(1e-12));
    });
    const nearestTo = (some: Tensor): number[][] =>
      rowsOf(some.matmul(others.t()).topk(Math.min(count, among.length), { dim: 1 }).indices);
    return own.split(WORDS_AT_ONCE).flatMap((some) => untracked(() => nearestTo(some)));
  });
  return new Map(asked.map((id, at) => [id, nearest[at].map((place) => among[place])]));
}
