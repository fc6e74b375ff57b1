import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { isDirectory, packageRoot } from '../common/files.js';
import { SetupError } from '../runtime/support/errors.js';

/** The CPU build that set-up fetches. */
export const LIBTORCH_VERSION = '2.13.0';
/** The build that `setup --cuda` fetches. */
export const CUDA_LIBTORCH_VERSION = '2.14.1';
/** The compiler that the engine's released binaries are built with. */
export const ZIG_VERSION = '0.15.2';
/** Such as `linux-x64`. */
export const PLATFORM = `${process.platform}-${process.arch}`;

/** A libtorch on this machine, and what pointed to it. */
export interface Libtorch {
  folder: string;
  origin: 'LIBTORCH' | 'LIBTORCH_USE_PYTORCH' | 'cache';
}

/** Where libtorch and built addons are kept. */
export function cacheFolder(): string {
  const { SPARSETORCH_CACHE, XDG_CACHE_HOME } = process.env;
  if (SPARSETORCH_CACHE) return path.resolve(SPARSETORCH_CACHE);
  return path.join(XDG_CACHE_HOME || path.join(os.homedir(), '.cache'), 'sparsetorch');
}

/** The CPU build's place in the cache. */
export function cachedLibtorchFolder(): string {
  return path.join(cacheFolder(), `libtorch-${LIBTORCH_VERSION}-${PLATFORM}`);
}

/** The CUDA build's place in the cache. */
export function cudaFolder(): string {
  return path.join(cacheFolder(), `cuda-${CUDA_LIBTORCH_VERSION}-${PLATFORM}`);
}

/** While this file exists, the cache's CUDA build is the one in use. */
export function cudaMarker(): string {
  return path.join(cacheFolder(), 'use-cuda');
}

/** True for a libtorch that was built with CUDA. */
export function hasCuda(folder: string): boolean {
  return fs.existsSync(path.join(folder, 'lib/libtorch_cuda.so'));
}

/** What libtorch's NCCL backend needs to compile, from NVIDIA's wheels or a toolkit; or none, if a part is missing. */
export function cudaHeaders(folder: string): string[] {
  const wheels = path.join(folder, '..', 'nvidia');
  const candidates = [
    ...(isDirectory(wheels) ? fs.readdirSync(wheels).map((name) => path.join(wheels, name, 'include')) : []),
    path.join(process.env.CUDA_HOME || '/usr/local/cuda', 'include'),
  ];
  const found = [
    'nccl.h',
    'cuda_runtime.h',
    'crt/host_config.h',
    'cusparse.h',
    'cublas_v2.h',
    'cusolverDn.h',
  ].map((header) => candidates.find((headers) => fs.existsSync(path.join(headers, header))));
  return hasCuda(folder) && found.every((headers) => headers !== undefined) ? [...new Set(found)] : [];
}

/** The Pythons to try, in order. */
export function pythonCommands(): string[] {
  return process.env.PYTHON ? [process.env.PYTHON] : ['python3', 'python'];
}

/** True for a folder with libtorch's headers and library. */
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
  const folder = fs.existsSync(cudaMarker()) ? path.join(cudaFolder(), 'torch') : cachedLibtorchFolder();
  return holdsLibtorch(folder) ? { folder, origin: 'cache' } : undefined;
}

/** All that libtorch's addon sees of the engine. */
const ENGINE_HEADERS = ['runtime/engine.h', 'runtime/node/entry.h'];

/** Of all that goes into the binary, so that a stale one is never loaded. */
function buildDigest(libtorch: Libtorch): string {
  const hash = createHash('sha256').update(String(hasCuda(libtorch.folder)));
  const version = path.join(libtorch.folder, 'include/torch/headeronly/version.h');
  if (fs.existsSync(version)) hash.update(fs.readFileSync(version));
  const sources = fs
    .readdirSync(path.join(packageRoot, 'native'), { recursive: true, encoding: 'utf8' })
    .filter(
      (file) => /\.(cpp|h)$/.test(file) && (!file.startsWith('runtime/') || ENGINE_HEADERS.includes(file)),
    )
    .map((file) => path.join('native', file));
  for (const file of ['CMakeLists.txt', ...sources.sort()]) {
    hash.update(file).update(fs.readFileSync(path.join(packageRoot, file)));
  }
  return `${PLATFORM}-${hash.digest('hex').slice(0, 16)}`;
}

/** Where the addon for these sources and this libtorch is kept. */
export function addonFile(libtorch: Libtorch): string {
  const place = createHash('sha256').update(libtorch.folder).digest('hex').slice(0, 8);
  return path.join(cacheFolder(), 'addons', `${buildDigest(libtorch)}-${place}`, 'sparsetorch.node');
}

/** Where a package carries that addon, if it does. */
export function prebuiltFile(libtorch: Libtorch): string {
  return path.join(packageRoot, 'prebuilds', `${buildDigest(libtorch)}.node`);
}

/** The engine's sources, with their build.json. */
export const ENGINE_SOURCES = path.join(packageRoot, 'native', 'runtime');
