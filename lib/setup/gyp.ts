// What CMakeLists.txt says, for node-gyp.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { packageRoot, writeJson } from '../common/files.js';
import { cudaHeaders, hasCuda, type Libtorch } from './locations.js';

const require = createRequire(import.meta.url);
const NATIVE = path.join(packageRoot, 'native');
const AVX512 = ['-mavx512f', '-mavx512bw', '-mavx512dq', '-mavx512vl', '-mfma', '-mprefer-vector-width=512'];
const INSTRUCTION_SETS: Record<string, string[]> = {
  baseline: [],
  ...(process.arch === 'x64' ? { avx2: ['-mavx2', '-mfma'], avx512: AVX512 } : {}),
};

/** Writes a project into `scratch`, and returns the arguments for node-gyp that build it. */
export function prepareGyp({ folder }: Libtorch, scratch: string): string[] {
  // Links keep paths with spaces out of the Makefile.
  const link = (name: string, target: string): string => {
    fs.symlinkSync(target, path.join(scratch, name));
    return name;
  };
  const unit = (name: string, sources: string[]): string => {
    fs.writeFileSync(
      path.join(scratch, `${name}.cpp`),
      sources.map((source) => `#include "${source}"\n`).join(''),
    );
    return `${name}.cpp`;
  };
  const folderUnit = (name: string): string =>
    unit(
      name,
      fs
        .readdirSync(path.join(NATIVE, name), { recursive: true, encoding: 'utf8' })
        // The loops in cpu/ are compiled once for each instruction set, below.
        .filter((file) => file.endsWith('.cpp') && !file.startsWith('cpu/'))
        .sort()
        .map((file) => `${name}/${file}`),
    );
  const compiling = (...flags: string[]): object => {
    const all = [
      '-std=c++20',
      '-O2',
      '-DNDEBUG',
      '-fPIC',
      '-fexceptions',
      '-frtti',
      '-fvisibility=hidden',
      '-w',
      ...flags,
    ];
    return {
      cflags_cc: all,
      'cflags_cc!': ['-fno-exceptions', '-fno-rtti'],
      xcode_settings: { OTHER_CPLUSPLUSFLAGS: all, MACOSX_DEPLOYMENT_TARGET: '14.0' },
    };
  };
  const native = link('native', NATIVE);
  const torch = link('libtorch', folder);
  const isMac = process.platform === 'darwin';
  const ncclHeaders = cudaHeaders(folder).map((headers, index) => link(`cuda${index}`, headers));

  const loops = Object.entries(INSTRUCTION_SETS).map(([isa, flags]) => ({
    target_name: isa,
    type: 'static_library',
    sources: ['layer_loops', 'loops'].map((name) => unit(`${name}_${isa}`, [`kernels/cpu/${name}.cpp`])),
    include_dirs: [native],
    defines: [`SPARSETORCH_ISA=${isa}`],
    ...compiling('-O3', '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=off', ...flags),
  }));
  const addon = {
    target_name: 'sparsetorch',
    sources: ['binding', 'kernels', 'distributed'].map(folderUnit),
    dependencies: Object.keys(INSTRUCTION_SETS),
    include_dirs: [
      native,
      `${native}/distributed`,
      `${torch}/include`,
      `${torch}/include/torch/csrc/api/include`,
      link('napi', path.dirname(require.resolve('node-addon-api'))),
      ...ncclHeaders,
    ],
    defines: [
      'NAPI_VERSION=8',
      'NAPI_CPP_EXCEPTIONS',
      'NODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS',
      'USE_C10D_GLOO',
      ...(ncclHeaders.length > 0 ? ['USE_C10D_NCCL'] : []),
    ],
    ...compiling(...(isMac ? ['-Xclang', '-fopenmp'] : ['-fopenmp'])),
    libraries: [
      `-L../${torch}/lib`,
      ...(hasCuda(folder) ? ['-Wl,--no-as-needed', '-ltorch_cuda', '-lc10_cuda'] : []),
      '-ltorch_cpu',
      '-lc10',
      ...(isMac
        ? ['-Wl,-rpath,@loader_path/libtorch/lib']
        : ["-Wl,-rpath,'$$ORIGIN/libtorch/lib'", '-fopenmp', '-Wl,-z,nodelete']),
    ],
  };
  writeJson(path.join(scratch, 'binding.gyp'), { targets: [addon, ...loops] });

  // Most installations of Node carry its headers, which spares node-gyp a download.
  const nodeFolder = path.dirname(path.dirname(process.execPath));
  const offline = fs.existsSync(path.join(nodeFolder, 'include/node/common.gypi'))
    ? [`--nodedir=${nodeFolder}`]
    : [];
  return ['rebuild', '--directory', scratch, '--jobs', 'max', ...offline];
}
