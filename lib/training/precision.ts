import { InputError, warn } from '../common/errors.js';
import { withAutocast } from '../tensor/autocast.js';
import type { Device } from '../tensor/device.js';

/** The arithmetic of the forward pass. */
export type Precision = 'fp32' | 'fp16' | 'bf16';

/** Returns a function that runs a forward pass in mixed precision, where that was asked for and helps. */
export function autocastFor(precision: Precision, device: Device): <Result>(forward: () => Result) => Result {
  if (!['fp32', 'fp16', 'bf16'].includes(precision)) {
    throw new InputError("precision must be 'fp32', 'fp16' or 'bf16'.");
  }
  const staysFloat = precision === 'fp32' || (precision === 'fp16' && device === 'cpu');
  if (precision === 'fp16') {
    warn(
      staysFloat
        ? 'fp16 does not help on a CPU, so training uses float32.'
        : 'fp16 runs as bfloat16, which needs no loss scaling.',
    );
  }
  if (staysFloat) return (forward) => forward();
  return (forward) => withAutocast(device, true, forward);
}
