import type { Command } from 'commander';
import { setUp } from '../setup/setup.js';
import { native } from '../tensor/native.js';
import { report } from './output.js';

interface Flags {
  rebuild?: boolean;
  cuda?: boolean;
  quiet?: boolean;
  json?: boolean;
}

async function run({ rebuild, cuda, quiet, json }: Flags): Promise<void> {
  await setUp({ rebuild, cuda });
  const { libtorch, kernels, hasCudaBuild, cudaDevices } = native().runtime();
  if (quiet && !json) return;
  const gpus = hasCudaBuild ? `, CUDA with ${cudaDevices} GPUs` : '';
  report(
    json,
    { libtorch, kernels, hasCudaBuild, cudaDevices },
    () => `sparsetorch is ready: libtorch ${libtorch}, ${kernels} kernels${gpus}.`,
  );
}

/** Adds `setup`. */
export function addSetup(program: Command): void {
  program
    .command('setup')
    .description('get libtorch and build the native addon')
    .option('--rebuild', 'build the addon even if it is there')
    .option('--cuda', 'use a libtorch with CUDA from now on (a download of about 3 GB)')
    .option('--no-cuda', 'go back to the CPU build')
    .option('--quiet', 'say nothing when all is ready')
    .option('--json', 'print JSON')
    .action(run);
}
