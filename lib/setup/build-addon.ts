import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { packageRoot } from '../common/files.js';
import { SetupError } from '../runtime/support/errors.js';
import { prepareGyp } from './gyp.js';
import { cacheFolder, cudaHeaders, type Libtorch, pythonCommands } from './locations.js';
import { nodeBuildTool } from './node-build-tools.js';
import { installAddon } from './prebuilt.js';
import { run, say, versionOf } from './run.js';

const INSTALL_HINT =
  process.platform === 'darwin'
    ? '`xcode-select --install` and `brew install cmake`'
    : '`sudo apt install build-essential cmake` or `sudo dnf install gcc-c++ make cmake`';

/** The version of each tool that the build needs; `undefined` for a missing one. */
export function buildTools(): Record<string, string | undefined> {
  const compilers = process.env.CXX ? [process.env.CXX] : ['c++', 'g++', 'clang++'];
  const firstFound = (commands: string[]): string | undefined =>
    commands.map((command) => versionOf(command.split(' ')[0])).find(Boolean);
  return {
    'C++ compiler': firstFound(compilers),
    CMake: firstFound(['cmake']),
    'Ninja or Make': firstFound(['ninja', 'make']),
  };
}

/** Refuses a machine that cannot build the addon, naming what to install. */
export function checkBuildTools(): void {
  const tools = buildTools();
  // Without CMake, node-gyp builds, with Python and Make.
  if (!tools.CMake && versionOf('make') && pythonCommands().some((python) => versionOf(python))) {
    delete tools.CMake;
  }
  const missing = Object.entries(tools).filter(([, version]) => version === undefined);
  if (missing.length === 0) return;
  throw new SetupError(
    `Cannot build the addon: found no ${missing.map(([tool]) => tool).join(' and no ')}` +
      `${process.env.CXX ? ` (CXX is ${process.env.CXX})` : ''}. Install the tools with ${INSTALL_HINT}, then try again.`,
  );
}

function cmakeArguments({ folder }: Libtorch, scratch: string): string[] {
  const headers = cudaHeaders(folder).join(':');
  const settings = [`--CDLIBTORCH=${folder}`, ...(headers ? [`--CDCUDA_HEADERS=${headers}`] : [])];
  return [
    'build',
    '--directory',
    packageRoot,
    '--out',
    path.join(scratch, 'build'),
    ...settings,
    '--parallel',
    String(os.availableParallelism()),
  ];
}

/** Compiles the addon in `scratch`, and puts it in the cache. */
export async function buildAddon(libtorch: Libtorch, scratch: string): Promise<void> {
  const usesCmake = versionOf('cmake') !== undefined;
  say(`Building the native addon with ${usesCmake ? 'CMake' : 'node-gyp'}, once; this takes a minute or two`);
  const tool = await nodeBuildTool(usesCmake ? 'cmake-js' : 'node-gyp');
  const args = (usesCmake ? cmakeArguments : prepareGyp)(libtorch, scratch);
  const { ok, output } = await run(
    process.execPath,
    [tool, ...args],
    /^\[[\s\d/%]+\] (Building|Linking)|^ +CXX\(/,
  );
  if (!ok) {
    const log = path.join(cacheFolder(), 'build.log');
    fs.writeFileSync(log, output.join('\n'));
    const errors = output.filter((line) => /error/i.test(line)).slice(0, 10);
    throw new SetupError(
      `The addon did not build.\n${errors.join('\n')}\nThe whole log is in ${log}. ` +
        'The build needs a C++20 compiler (GCC 11 or Clang 15, or newer) and CMake 3.18.',
    );
  }
  installAddon(path.join(scratch, 'build', 'Release', 'sparsetorch.node'), libtorch);
}
