import type { Command } from 'commander';
import { setUp } from '../setup/setup.js';
import { native } from '../tensor/native.js';

export function addSetup(program: Command): void {
  program
    .command('setup')
    .description('get libtorch and build the native addon')
    .option('--rebuild', 'build the addon even if it is there')
    .option('--quiet', 'say nothing when all is ready')
    .action(async ({ rebuild, quiet }: { rebuild?: boolean; quiet?: boolean }) => {
      await setUp({ rebuild });
      const { libtorch, kernels } = native().runtime();
      if (!quiet) console.log(`sparsetorch is ready: libtorch ${libtorch}, ${kernels} kernels.`);
    });
}
