import os from 'node:os';
import type { TrainResult } from '../training/options.js';

/** Fires on the first SIGINT or SIGTERM, so that training can save. A second one ends the process. */
export function interruptSignal(): AbortSignal {
  const controller = new AbortController();
  const names = ['SIGINT', 'SIGTERM'] as const;
  const stop = (name: (typeof names)[number]): void => {
    for (const other of names) process.off(other, stop);
    process.exitCode = 128 + os.constants.signals[name];
    controller.abort();
  };
  for (const name of names) process.on(name, stop);
  return controller.signal;
}

/** Says where a stopped run was saved, and how to go on. */
export function describeStop(
  { step, totalSteps, checkpoint }: TrainResult,
  flag: string = '--resume',
): string {
  return `Stopped at step ${step} of ${totalSteps}, and saved ${checkpoint}. Add ${flag} to the same command to go on.`;
}
