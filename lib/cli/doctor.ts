import type { Command } from 'commander';
import { messageOf } from '../common/errors.js';
import { host } from '../runtime/hosts/current.js';
import { nativePlatform } from '../runtime/hosts/node-binaries.js';
import { buildTools } from '../setup/build-addon.js';
import { builtEngineAddon } from '../setup/engine-addon.js';
import { cacheFolder, findLibtorch } from '../setup/locations.js';
import { platformLimit } from '../setup/platform-limits.js';
import { ones } from '../tensor/create.js';
import { native } from '../tensor/native.js';
import { report, table } from './output.js';

type Facts = Record<string, string | number>;

/** Loading the native engine runs its test. A clone that has built none yet is not made to. */
async function examineServing(facts: Facts): Promise<string | undefined> {
  if (!builtEngineAddon() && !platformLimit()) {
    return 'The runtime has not been built. Run `npx sparsetorch setup`.';
  }
  try {
    facts.serving = (await host.engine()).backend;
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

function examineLibtorch(facts: Facts): string | undefined {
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
    if (total === 512) return undefined;
    return `A test product came to ${total}, not 512. Run \`npx sparsetorch setup --rebuild\`.`;
  } catch (error) {
    return messageOf(error);
  }
}

/** Adds `doctor`. */
export function addDoctor(program: Command): void {
  program
    .command('doctor')
    .description('check the installation, and say how to mend it')
    .option('--json', 'print JSON')
    .action(async ({ json }: { json?: boolean }) => {
      const facts: Facts = { platform: nativePlatform(), Node: process.versions.node, cache: cacheFolder() };
      const limit = platformLimit();
      const servingProblem = await examineServing(facts);
      const problem = (limit ? undefined : examineLibtorch(facts)) ?? servingProblem;
      const rows = Object.entries(facts).map(([name, value]) => [name, String(value)]);
      report(
        json,
        { ok: !problem, problem, limit, ...facts },
        () => `${table(rows, 2)}\n\n${problem ?? limit ?? 'Everything works.'}`,
      );
      if (problem) process.exitCode = 1;
    });
}
