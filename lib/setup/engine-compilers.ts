// The two compilers of the engine: this machine's own, and Zig's, which builds for every platform.
import { zigCommand } from './fetch-zig.js';

/** A platform that Zig builds for, as native/runtime/build.json lists it. */
export interface Platform {
  triple: string;
  system: string;
  architecture: string;
  /** What every CPU of the platform has, beyond its architecture's least. */
  features?: string[];
}

/** A C++ compiler for one platform. */
export interface Compiler extends Pick<Platform, 'system' | 'architecture'> {
  /** With the arguments that always come first. */
  command: string[];
  /** These come last, and so override the description's. */
  flags: string[];
  linkFlags: string[];
  /** The flags that allow these features of a CPU. */
  allowing(features: string[]): string[];
  /** What to do if it fails. */
  remedy: string;
}

/** `CXX`, or else `c++`. */
export function ownCompiler(): Compiler {
  const [command, ...flags] = (process.env.CXX || 'c++').split(' ');
  return {
    system: process.platform,
    architecture: process.arch,
    command: [command],
    flags,
    linkFlags: [],
    allowing(features) {
      if (process.arch !== 'arm64') return features.map((feature) => `-m${feature}`);
      return features.length > 0 ? [`-march=${['armv8.2-a', ...features].join('+')}`] : [];
    },
    remedy: 'It needs a C++20 compiler (GCC 11 or Clang 15, or newer), or a packed package.',
  };
}

/** Zig links its own C++ library statically, and needs nothing of the platform. */
export async function zigCompiler({
  triple,
  system,
  architecture,
  features = [],
}: Platform): Promise<Compiler> {
  const least = system === 'wasm' ? 'generic' : 'baseline';
  return {
    system,
    architecture,
    command: [await zigCommand(), 'c++', '-target', triple],
    flags: ['-g0'],
    linkFlags: ['-s'],
    allowing(more) {
      // LLVM counts AVX-512's wide registers as a feature of their own.
      const wide = more.includes('avx512f') ? ['evex512'] : [];
      return [`-mcpu=${[least, ...features, ...more, ...wide].join('+')}`];
    },
    remedy: 'If ZIG is set, unset it to use the pinned version.',
  };
}
