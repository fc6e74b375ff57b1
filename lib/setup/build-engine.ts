// Builds the engine as native/runtime/build.json describes it. That takes a C++ compiler, and no build system.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { range } from '../common/numbers.js';
import { usableCores } from '../runtime/hosts/node-cores.js';
import { SetupError } from '../runtime/support/errors.js';
import { type Compiler, ownCompiler, type Platform, zigCompiler } from './engine-compilers.js';
import { operatorsHeader } from './engine-operators.js';
import { ENGINE_SOURCES } from './locations.js';
import { run } from './run.js';

interface Settings {
  sources?: string[];
  /** Folders of npm packages. */
  headers?: string[];
  flags?: string[];
  linkFlags?: string[];
  versionScript?: string;
}

/** One thing to make of the engine, with what each operating system adds. */
interface Target extends Settings {
  systems?: Partial<Record<string, Settings>>;
}

interface BuildDescription {
  flags: string[];
  /** Every .cpp file in these is part of the engine. They are compiled as one unit. */
  sourceFolders: string[];
  /** Compiled once for each instruction set of the architecture, and once for none. */
  loops: string;
  /** The features of each, by architecture. */
  instructionSets: Partial<Record<string, Record<string, string[]>>>;
  targets: Record<string, Target>;
  platforms: Record<string, Platform>;
}

const inEngine = (...names: string[]): string => path.join(ENGINE_SOURCES, ...names);

const describedBuild = (): BuildDescription =>
  JSON.parse(fs.readFileSync(inEngine('build.json'), 'utf8')) as BuildDescription;

function headerFolder(name: string): string {
  const [owner, ...inside] = name.split('/');
  return path.join(path.dirname(createRequire(import.meta.url).resolve(`${owner}/package.json`)), ...inside);
}

/** A source that includes all the others, so that the standard library's headers are parsed once. */
function wholeSource({ sourceFolders }: BuildDescription): string {
  const namesIn = (folder: string): string[] =>
    fs
      .readdirSync(inEngine(folder))
      .filter((name) => name.endsWith('.cpp'))
      .map((name) => path.posix.join('runtime', folder, name));
  return sourceFolders
    .flatMap(namesIn)
    .sort()
    .map((name) => `#include "${name}"\n`)
    .join('');
}

async function compileWith({ command, flags, remedy }: Compiler, args: string[]): Promise<void> {
  const [program, ...first] = command;
  const { ok, output } = await run(program, [...first, ...args, ...flags], /runtime\/.*warning/);
  if (ok) return;
  const errors = output.filter((line) => /error|ENOENT/i.test(line)).slice(0, 10);
  throw new SetupError(`The runtime did not build.\n${errors.join('\n')}\n${remedy}`);
}

/** Runs a compiler on each core. All have ended when this does, so that none writes to a folder that is gone. */
async function compileAll(compiler: Compiler, commands: string[][]): Promise<void> {
  const waiting = [...commands];
  const work = async (): Promise<void> => {
    for (let args = waiting.shift(); args; args = waiting.shift()) await compileWith(compiler, args);
  };
  const outcomes = await Promise.allSettled(range(usableCores()).map(work));
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
}

async function buildIn(scratch: string, targetName: string, compiler: Compiler): Promise<string> {
  const description = describedBuild();
  const target = description.targets[targetName];
  const setting = (key: keyof Settings): string[] =>
    [target, target.systems?.[compiler.system]].flatMap((settings) => settings?.[key] ?? []);
  const whole = path.join(scratch, 'whole.cpp');
  fs.writeFileSync(whole, wholeSource(description));
  fs.mkdirSync(path.join(scratch, 'runtime'));
  fs.writeFileSync(path.join(scratch, 'runtime', 'operators.h'), operatorsHeader());

  const plain = compiler.allowing([]);
  const sets = Object.entries({ ...description.instructionSets[compiler.architecture], baseline: [] });
  const units = [
    ...[whole, ...setting('sources').map((name) => inEngine(name))].map((file) => [file, ...plain]),
    ...sets.map(([name, features]) => [
      inEngine(description.loops),
      `-DSPARSETORCH_ISA=${name}`,
      `-DSPARSETORCH_ISA_${name}`,
      ...compiler.allowing(features),
    ]),
  ];
  const flags = [...description.flags, ...setting('flags')];
  const folders = [path.dirname(ENGINE_SOURCES), scratch, ...setting('headers').map(headerFolder)];
  const includes = folders.map((folder) => `-I${folder}`);
  const objects = units.map((_, index) => path.join(scratch, `${index}.o`));
  await compileAll(
    compiler,
    units.map((unit, index) => [...flags, ...includes, '-c', ...unit, '-o', objects[index]]),
  );
  const result = path.join(scratch, 'sparsetorch-runtime.node');
  const scripts = setting('versionScript').map((name) => `-Wl,--version-script=${inEngine(name)}`);
  const linking = [...setting('linkFlags'), ...scripts, ...compiler.linkFlags];
  await compileWith(compiler, [...flags, ...linking, ...objects, '-o', result]);
  return result;
}

/** Writes one of the description's targets to `file`, whole or not at all. */
export async function buildEngine(
  targetName: string,
  file: string,
  compiler: Compiler = ownCompiler(),
): Promise<void> {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  const scratch = fs.mkdtempSync(`${file}-`);
  try {
    fs.renameSync(await buildIn(scratch, targetName, compiler), file);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}

/** Writes the binary that is released for one of the description's platforms. */
export async function buildEngineFor(platformName: string, file: string): Promise<void> {
  const platform = describedBuild().platforms[platformName];
  await buildEngine(platform.system === 'wasm' ? 'wasm' : 'node', file, await zigCompiler(platform));
}
