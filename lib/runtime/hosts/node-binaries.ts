// The engine's binaries for Node, and which of them this machine takes.
import fs from 'node:fs';
import type { WasmBuild } from '../wasm/builds.js';

/** Those that a packed package carries a native engine for. */
export const NATIVE_PLATFORMS = [
  'linux-x64',
  'linux-arm64',
  'linux-x64-musl',
  'linux-arm64-musl',
  'darwin-x64',
  'darwin-arm64',
  'win32-x64',
];

/** Where a package gets them from. */
export interface NodeBinaries {
  /** The path of this machine's addon. */
  addonFile(): Promise<string>;
  wasmBytes(build: WasmBuild): Promise<Uint8Array>;
  /** The worker's script, or its text. */
  worker: URL | string;
}

/** A machine may have both C libraries, so the one that counts is the one in this process. */
function usesMusl(): boolean {
  // Deno always has glibc, and would ask for permission to look.
  if (process.versions.deno) return false;
  try {
    const libraries = fs.readFileSync('/proc/self/maps', 'utf8');
    return libraries.includes('musl') && !/\/libc(\.so\.6|-2\.\d+\.so)/.test(libraries);
  } catch {
    return fs.existsSync('/etc/alpine-release');
  }
}

/** Such as `linux-x64-musl`. */
export function nativePlatform(): string {
  const library = process.platform === 'linux' && usesMusl() ? '-musl' : '';
  return `${process.platform}-${process.arch}${library}`;
}
