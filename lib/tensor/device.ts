import { describeValue, InputError } from '../common/errors.js';
import { native } from './native.js';

/** `'cpu'`, `'cuda'`, `'cuda:1'`, `'meta'`, or any other device that the loaded libtorch has. */
export type Device = 'cpu' | 'cuda' | 'meta' | (string & Record<never, never>);

/** The GPUs that libtorch finds. */
export const cuda = {
  deviceCount: (): number => native().runtime().cudaDevices,
  isAvailable: (): boolean => cuda.deviceCount() > 0,
};

/** Returns the device, or says why it is not available. */
export function checkDevice<Given extends Device | undefined>(device: Given): Given {
  if (device === undefined) return device;
  if (typeof device !== 'string') throw new TypeError(`Expected a device, but got ${describeValue(device)}.`);
  if (!device.startsWith('cuda')) return device;
  const { cudaDevices, hasCudaBuild } = native().runtime();
  if (Number(/^cuda:(\d+)$/.exec(device)?.[1] ?? 0) < cudaDevices) return device;
  const unavailable = (reason: string): InputError =>
    new InputError(`The device '${device}' is not available: ${reason}, or use 'cpu'.`);
  if (!hasCudaBuild) {
    throw unavailable('this libtorch was built without CUDA. Run `npx sparsetorch setup --cuda`');
  }
  if (cudaDevices === 0) {
    throw unavailable(
      'libtorch has CUDA, but finds no GPU or no driver. Check `nvidia-smi` and CUDA_VISIBLE_DEVICES',
    );
  }
  throw unavailable(`there are ${cudaDevices} GPUs, numbered from 0. Choose one of them`);
}

/** The threads that one operator may use. */
export function getNumThreads(): number {
  return native().runtime().threads;
}

/** Sets the threads that one operator may use. */
export function setNumThreads(threads: number): void {
  native().setThreads(threads);
}
