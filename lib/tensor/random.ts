import { native } from './native.js';
import { Tensor } from './tensor.js';

/** Seeds this thread's random numbers. A seed gives the numbers that it gives in PyTorch. */
export function manualSeed(seed: number | bigint): void {
  native().manualSeed(seed);
}

/** The state of this thread's random numbers. */
export function getRngState(): Tensor {
  return new Tensor(native().rngState());
}

/** Goes back to a state from `getRngState`. */
export function setRngState(state: Tensor): void {
  native().setRngState(state.handle);
}

/** Runs `fn` on random numbers of its own, and leaves the thread's sequence where it was. */
export function withSeed<Result>(seed: number | bigint, fn: () => Result): Result {
  const before = getRngState();
  try {
    manualSeed(seed);
    return fn();
  } finally {
    setRngState(before);
    before.dispose();
  }
}
