// Masks and biases of attention, as what the runtime takes: functions of a key's distance from its query.
import { cat } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';
import { NoRuntimeStepError } from '../refusal.js';
import type { Draft } from './draft.js';

/** Models hide a key with -10,000 or less. */
const HIDING = -5000;

/** From `[heads, queries, keys]` to `[heads, distances]`, with 0 in the middle. */
export function byDistance(pairs: Tensor): Tensor {
  if (
    !pairs
      .slice(1, 1)
      .slice(2, 1)
      .equal(pairs.slice(1, 0, -1).slice(2, 0, -1))
  ) {
    throw new NoRuntimeStepError("its attention depends on tokens' places, and not only on their distances");
  }
  return cat([pairs.select(2, 0).slice(1, 1).flip([1]), pairs.select(1, 0)], 1);
}

/** Without the far distances that are all alike. Unless it `isWhole`, there must be some, or longer texts are unknown. */
export function trimmed(table: Tensor, isWhole: boolean): Tensor {
  const middle = (table.size(1) - 1) / 2;
  const changes = table
    .slice(1, 1)
    .ne(table.slice(1, 0, -1))
    .to('int64')
    .amax(0)
    .nonzero()
    .flatten();
  const places = changes.tolist() as number[];
  const radius = Math.max(1, middle - (places.at(0) ?? middle), (places.at(-1) ?? 0) + 1 - middle);
  if (!isWhole && radius >= middle) {
    throw new NoRuntimeStepError(`its attention tells distances of more than ${middle} tokens apart`);
  }
  return table.narrow(1, middle - radius, 2 * radius + 1).to('float32');
}

/** What is added to the scores, `[heads or 1, queries, keys]`, as the keys of an attention step. */
export function penaltiesIn(
  pairs: Tensor,
  heads: number,
  isWhole: boolean,
): Pick<Draft, 'causal' | 'reach' | 'bias'> {
  const table = byDistance(pairs.clamp(2 * HIDING));
  const middle = (table.size(1) - 1) / 2;
  const isHidden = table.lt(HIDING);
  const seen = isHidden.logicalNot().select(0, 0).nonzero().flatten().sub(middle).tolist() as number[];
  const back = -seen[0];
  const ahead = seen[seen.length - 1];
  const isBand = seen.length === back + ahead + 1 && (ahead === 0 || ahead === back);
  if (
    !isBand ||
    !isHidden
      .eq(isHidden.narrow(0, 0, 1))
      .all()
      .item()
  ) {
    throw new NoRuntimeStepError('its attention hides keys in a pattern that is no window');
  }
  const bias = table.maskedFill(isHidden, 0);
  return {
    causal: ahead === 0 || undefined,
    reach: back < middle ? back : undefined,
    bias: bias.ne(0).any().item() ? trimmed(bias, isWhole).expand(heads, -1) : undefined,
  };
}
