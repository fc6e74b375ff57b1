import type { Device } from './device.js';
import { native } from './native.js';

let isOnForCpu = false;

/** Runs `work` with libtorch's casting of products to bfloat16 on, or off. */
export function withAutocast<Result>(device: Device, isOn: boolean, work: () => Result): Result {
  const wasOn = device === 'cpu' && isOnForCpu;
  const set = (state: boolean): void => {
    native().setAutocast(device, state);
    if (device === 'cpu') isOnForCpu = state;
  };
  set(isOn);
  try {
    return work();
  } finally {
    set(wasOn);
  }
}

/** True inside `withAutocast('cpu', true, ...)`. */
export function isAutocastingOnCpu(): boolean {
  return isOnForCpu;
}
