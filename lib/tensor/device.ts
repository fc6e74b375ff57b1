import { describeValue, InputError } from '../common/errors.js';
import { native } from './native.js';

/** `'cpu'`, `'cuda'`, `'cuda:1'`, `'meta'`, or any other device that the loaded libtorch has. */
export type Device = 'cpu' | 'cuda' | 'meta' | (string & Record<never, never>);

export const cuda = {
  deviceCount: (): number => native().runtime().cudaDevices,
  isAvailable: (): boolean => cuda.deviceCount() > 0,
};

export function checkDevice<Given extends Device | undefined>(device: Given): Given {
  if (device === undefined) return device;
  if (typeof device !== 'string') throw new TypeError(`Expected a device, but got ${describeValue(device)}.`);
  if (device.startsWith('cuda') && !cuda.isAvailable()) {
    throw new InputError(
      `The device '${device}' is not available: the loaded libtorch has no CUDA, or sees no GPU. Use 'cpu'.`,
    );
  }
  return device;
}

/** The threads that one operator may use. */
export function getNumThreads(): number {
  return native().runtime().threads;
}

export function setNumThreads(threads: number): void {
  native().setThreads(threads);
}
