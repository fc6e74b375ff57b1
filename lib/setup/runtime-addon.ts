// The runtime's addon. It needs no libtorch and no build system: a C++ compiler makes it in seconds.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { packageRoot } from '../common/files.js';
import { cacheFolder, PLATFORM, SetupError } from './locations.js';
import { run, say } from './run.js';

const SOURCES = path.join(packageRoot, 'native', 'runtime');
const FLAGS = [
  '-std=c++20',
  '-O3',
  '-Wall',
  '-fPIC',
  '-fvisibility=hidden',
  '-fno-math-errno',
  '-ffp-contract=fast',
  '-pthread',
];
/** Each architecture's instruction sets, beside the portable one, with their flags. */
const INSTRUCTION_SETS: Partial<Record<string, Record<string, string[]>>> = {
  x64: {
    vnni: ['-mavx512f', '-mavx512bw', '-mavx512dq', '-mavx512vl', '-mavx512vnni', '-mfma'],
    avxvnni: ['-mavx2', '-mfma', '-mavxvnni'],
    avx2: ['-mavx2', '-mfma'],
  },
  arm64: { dotprod: ['-march=armv8.2-a+dotprod'] },
};

function sourceNames(): string[] {
  const names = fs.readdirSync(SOURCES, { recursive: true, encoding: 'utf8' });
  return names.filter((name) => /\.(cpp|h)$/.test(name)).sort();
}

/** Follows from all that goes into the binary, so that a stale one is never loaded. */
function runtimeAddonName(): string {
  const hash = createHash('sha256').update(JSON.stringify([FLAGS, INSTRUCTION_SETS]));
  for (const name of sourceNames()) hash.update(name).update(fs.readFileSync(path.join(SOURCES, name)));
  return `runtime-${PLATFORM}-${hash.digest('hex').slice(0, 16)}.node`;
}

async function compileWith(args: string[]): Promise<void> {
  const [compiler, ...own] = (process.env.CXX || 'c++').split(' ');
  const { ok, output } = await run(compiler, [...own, ...FLAGS, ...args], /warning/);
  if (ok) return;
  const errors = output.filter((line) => /error|ENOENT/i.test(line)).slice(0, 10);
  throw new SetupError(
    `The runtime did not build.\n${errors.join('\n')}\nIt needs a C++20 compiler (GCC 11 or Clang 15, or newer), ` +
      'or a package that was packed on this platform.',
  );
}

async function buildRuntime(target: string): Promise<void> {
  say('Building the sparsetorch runtime, once; this takes about half a minute');
  const folderOf = (name: string): string =>
    path.dirname(createRequire(import.meta.url).resolve(`${name}/package.json`));
  const headers = [
    path.dirname(SOURCES),
    folderOf('node-addon-api'),
    path.join(folderOf('node-api-headers'), 'include'),
  ];
  const instructionSets = { ...INSTRUCTION_SETS[process.arch], baseline: [] };
  const units = [
    ...Object.entries(instructionSets).map(([name, flags]) => [
      path.join(SOURCES, 'loops/loops.cpp'),
      `-DSPARSETORCH_ISA=${name}`,
      ...flags,
    ]),
    ...sourceNames()
      .filter((name) => name.endsWith('.cpp') && !name.startsWith('loops'))
      .map((name) => [path.join(SOURCES, name)]),
  ];
  const common = [
    ...headers.map((folder) => `-I${folder}`),
    '-DNAPI_VERSION=8',
    '-DNAPI_CPP_EXCEPTIONS',
    '-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS',
  ];
  fs.mkdirSync(path.dirname(target), { recursive: true });
  const scratch = fs.mkdtempSync(`${target}-`);
  try {
    const objects = units.map((_, index) => path.join(scratch, `${index}.o`));
    await Promise.all(
      units.map((unit, index) => compileWith([...common, '-c', ...unit, '-o', objects[index]])),
    );
    const linking = process.platform === 'darwin' ? ['-undefined', 'dynamic_lookup'] : [];
    await compileWith(['-shared', ...linking, ...objects, '-o', path.join(scratch, 'addon')]);
    fs.renameSync(path.join(scratch, 'addon'), target);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

let building: Promise<void> | undefined;

const carriedFile = (): string => path.join(packageRoot, 'prebuilds', runtimeAddonName());
const cachedFile = (): string => path.join(cacheFolder(), 'addons', runtimeAddonName());

/** The runtime's addon: the package's own if it carries one, or else the cache's, if that has been built. */
export function builtRuntimeAddon(): string | undefined {
  return [carriedFile(), cachedFile()].find((file) => fs.existsSync(file));
}

/** The runtime's addon, built if need be. */
export async function runtimeAddonFile(): Promise<string> {
  const built = builtRuntimeAddon();
  if (built) return built;
  const cached = cachedFile();
  building ??= buildRuntime(cached).finally(() => {
    building = undefined;
  });
  await building;
  return cached;
}
