import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

function wordsIn(file: string): string[] {
  try {
    return fs.readFileSync(file, 'utf8').trim().split(' ');
  } catch {
    return [];
  }
}

/** The cores that this process may use: those that it sees, but no more than its container's CPU quota. */
export function usableCores(cgroups: string = '/sys/fs/cgroup'): number {
  const files = ['cpu.max', 'cpu/cpu.cfs_quota_us', 'cpu/cpu.cfs_period_us'];
  const [quota, period] = files.flatMap((name) => wordsIn(path.join(cgroups, name))).map(Number);
  const allowed = quota > 0 && period > 0 ? Math.max(1, Math.floor(quota / period)) : Infinity;
  return Math.min(os.availableParallelism(), allowed);
}
