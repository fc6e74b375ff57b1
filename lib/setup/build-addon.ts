import fs from 'node:fs';
import { createRequire } from 'node:module';
import os from 'node:os';
import path from 'node:path';
import { packageRoot, writeAtomically } from '../common/files.js';
import { addonFile, cacheFolder, type Libtorch, SetupError } from './locations.js';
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

export function checkBuildTools(): void {
  const missing = Object.entries(buildTools()).filter(([, version]) => version === undefined);
  if (missing.length === 0) return;
  throw new SetupError(
    `Cannot build the addon: found no ${missing.map(([tool]) => tool).join(' and no ')}` +
      `${process.env.CXX ? ` (CXX is ${process.env.CXX})` : ''}. Install the tools with ${INSTALL_HINT}, then try again.`,
  );
}

export async function buildAddon(libtorch: Libtorch, scratch: string): Promise<void> {
  say('Building the native addon, once; this takes a minute or two');
  const target = addonFile(libtorch);
  const cmakeJs = createRequire(import.meta.url).resolve('cmake-js/bin/cmake-js');
  const options = ['--directory', packageRoot, '--out', scratch, `--CDLIBTORCH=${libtorch.folder}`];
  const { ok, output } = await run(
    process.execPath,
    [cmakeJs, 'build', ...options, '--parallel', String(os.availableParallelism())],
    /^\[[\s\d/%]+\] (Building|Linking)/,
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
  writeAtomically(target, (draft) =>
    fs.copyFileSync(path.join(scratch, 'Release', 'sparsetorch.node'), draft),
  );
}
