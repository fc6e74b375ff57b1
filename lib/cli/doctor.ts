import type { Command } from 'commander';
import { messageOf } from '../common/errors.js';
import { buildTools } from '../setup/build-addon.js';
import { cacheFolder, findLibtorch, PLATFORM } from '../setup/locations.js';
import { ones } from '../tensor/create.js';
import { native } from '../tensor/native.js';
import { report, table } from './output.js';

function examine(): { facts: Record<string, string | number>; problem?: string } {
  const facts: Record<string, string | number> = {
    platform: PLATFORM,
    Node: process.versions.node,
    cache: cacheFolder(),
  };
  for (const [tool, version] of Object.entries(buildTools())) facts[tool] = version ?? 'not found';
  try {
    const libtorch = findLibtorch();
    facts.libtorch = libtorch ? `${libtorch.folder} (from ${libtorch.origin})` : 'not found';
    const runtime = native().runtime();
    Object.assign(facts, {
      version: runtime.libtorch,
      kernels: runtime.kernels,
      'instruction set': runtime.instructionSet,
      threads: runtime.threads,
      GPUs: runtime.hasCudaBuild ? runtime.cudaDevices : 'not supported by this libtorch',
      collectives: runtime.hasNccl ? 'Gloo, NCCL' : 'Gloo',
    });
    const total = ones([8, 8])
      .matmul(ones([8, 8]))
      .sum()
      .item();
    return {
      facts,
      problem:
        total === 512
          ? undefined
          : `A test product came to ${total}, not 512. Run \`npx sparsetorch setup --rebuild\`.`,
    };
  } catch (error) {
    return { facts, problem: messageOf(error) };
  }
}

/** Adds `doctor`. */
export function addDoctor(program: Command): void {
  program
    .command('doctor')
    .description('check the installation, and say how to mend it')
    .option('--json', 'print JSON')
    .action(({ json }: { json?: boolean }) => {
      const { facts, problem } = examine();
      const rows = Object.entries(facts).map(([name, value]) => [name, String(value)]);
      report(
        json,
        { ok: !problem, problem, ...facts },
        () => `${table(rows, 2)}\n\n${problem ?? 'Everything works.'}`,
      );
      if (problem) process.exitCode = 1;
    });
}
