import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { InputError } from '../common/errors.js';
import { packageRoot } from '../common/files.js';

export const LIBTORCH_VERSION = '2.13.0';
export const PLATFORM = `${process.platform}-${process.arch}`;

export class SetupError extends InputError {
  override name: string = 'SetupError';
}

export interface Libtorch {
  folder: string;
  origin: 'LIBTORCH' | 'LIBTORCH_USE_PYTORCH' | 'cache';
}

export function cacheFolder(): string {
  const { SPARSETORCH_CACHE, XDG_CACHE_HOME } = process.env;
  if (SPARSETORCH_CACHE) return path.resolve(SPARSETORCH_CACHE);
  return path.join(XDG_CACHE_HOME || path.join(os.homedir(), '.cache'), 'sparsetorch');
}

export function cachedLibtorchFolder(): string {
  return path.join(cacheFolder(), `libtorch-${LIBTORCH_VERSION}-${PLATFORM}`);
}

export function pythonCommands(): string[] {
  return process.env.PYTHON ? [process.env.PYTHON] : ['python3', 'python'];
}

export function holdsLibtorch(folder: string): boolean {
  const has = (file: string): boolean => fs.existsSync(path.join(folder, file));
  return has('include/ATen/ATen.h') && (has('lib/libtorch_cpu.so') || has('lib/libtorch_cpu.dylib'));
}

function pythonTorchFolder(): string {
  // Finds the package without importing it, which takes seconds.
  const script = "import importlib.util as u; print(u.find_spec('torch').submodule_search_locations[0])";
  for (const python of pythonCommands()) {
    const { status, stdout } = spawnSync(python, ['-c', script], { encoding: 'utf8' });
    if (status === 0 && holdsLibtorch(stdout.trim())) return stdout.trim();
  }
  throw new SetupError(
    `LIBTORCH_USE_PYTORCH is set, but ${pythonCommands()[0]} has no torch package. Run ` +
      `\`pip install torch==${LIBTORCH_VERSION}\`, set PYTHON to another Python, or unset the variable.`,
  );
}

/** The libtorch to use, if one is on this machine already. */
export function findLibtorch(): Libtorch | undefined {
  const { LIBTORCH, LIBTORCH_USE_PYTORCH } = process.env;
  if (LIBTORCH) {
    if (holdsLibtorch(LIBTORCH)) return { folder: path.resolve(LIBTORCH), origin: 'LIBTORCH' };
    throw new SetupError(
      `LIBTORCH is ${LIBTORCH}, which has no include/ATen/ATen.h and lib/libtorch_cpu. ` +
        'Point it at an unpacked libtorch, or unset it to have one fetched.',
    );
  }
  if (LIBTORCH_USE_PYTORCH && !/^(0|false)$/i.test(LIBTORCH_USE_PYTORCH)) {
    return { folder: pythonTorchFolder(), origin: 'LIBTORCH_USE_PYTORCH' };
  }
  return holdsLibtorch(cachedLibtorchFolder())
    ? { folder: cachedLibtorchFolder(), origin: 'cache' }
    : undefined;
}

/** Named after all that went into it, so a stale addon is never loaded. */
export function addonFile(libtorch: Libtorch): string {
  const hash = createHash('sha256').update(PLATFORM).update(libtorch.folder);
  const version = path.join(libtorch.folder, 'include/torch/headeronly/version.h');
  if (fs.existsSync(version)) hash.update(fs.readFileSync(version));
  const sources = fs
    .readdirSync(path.join(packageRoot, 'native'), { recursive: true, encoding: 'utf8' })
    .filter((file) => /\.(cpp|h)$/.test(file))
    .map((file) => path.join('native', file));
  for (const file of ['CMakeLists.txt', ...sources.sort()]) {
    hash.update(file).update(fs.readFileSync(path.join(packageRoot, file)));
  }
  return path.join(cacheFolder(), 'addons', `sparsetorch-${hash.digest('hex').slice(0, 16)}.node`);
}
