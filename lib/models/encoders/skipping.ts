// The forward pass of a model that leaves some tokens out of long texts.
import { InputError, messageOf } from '../../common/errors.js';
import type { Config } from '../../runtime/format/config.js';
import { checkedSkips, SKIPS, type Skips } from '../../runtime/format/skips.js';
import { arange, tensor, where } from '../../tensor/create.js';
import type { Tensor } from '../../tensor/tensor.js';

/** Those that a config states. */
export function skipsIn(config: Readonly<Config>): Skips | undefined {
  try {
    return checkedSkips(config[SKIPS.key]);
  } catch (error) {
    throw new InputError(
      `Cannot read config.json: ${messageOf(error)}. Restore the one that compress wrote.`,
    );
  }
}

/** The attention mask, with a zero for each token that is skipped. */
export function maskWithout({ from, ids: skipped }: Skips, ids: Tensor, mask: Tensor): Tensor {
  const { device } = ids;
  const list = tensor(skipped, { dtype: 'int64', device });
  const isWanted = ids.unsqueeze(2).eq(list).to('float32').sum(2).eq(0);
  const isEarly = arange(ids.size(1), { device }).lt(from);
  return mask.mul(isWanted.logicalOr(isEarly).to(mask.dtype));
}

/** A skipped token's state is the mean of the others', so that a mean over all tokens is still the model's. */
export function withSkippedFilled(states: Tensor, readMask: Tensor): Tensor {
  const isRead = readMask.ne(0).unsqueeze(2);
  const weights = isRead.to(states.dtype);
  const mean = states
    .mul(weights)
    .sum(1, { keepdim: true })
    .div(weights.sum(1, { keepdim: true }));
  return where(isRead, states, mean);
}
