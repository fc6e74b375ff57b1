// Builds the engine as native/runtime/build.json describes it. That takes a C++ compiler, and no build system.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import path from 'node:path';
import { range } from '../common/numbers.js';
import { usableCores } from '../runtime/hosts/node-cores.js';
import { SetupError } from '../runtime/support/errors.js';
import { operatorsHeader } from './engine-operators.js';
import { ENGINE_SOURCES } from './locations.js';
import { run } from './run.js';

/** One thing to make of the engine. */
interface Target {
  sources: string[];
  /** Folders of npm packages. */
  headers?: string[];
  flags: string[];
  linkFlags?: string[];
  darwinLinkFlags?: string[];
}

interface BuildDescription {
  flags: string[];
  /** Every .cpp file in these is part of the engine. */
  sourceFolders: string[];
  /** Compiled once for each instruction set of the architecture, and once for none. */
  loops: string;
  instructionSets: Partial<Record<string, Record<string, string[]>>>;
  targets: Record<string, Target>;
}

function headerFolder(name: string): string {
  const [owner, ...inside] = name.split('/');
  return path.join(path.dirname(createRequire(import.meta.url).resolve(`${owner}/package.json`)), ...inside);
}

/** Each file to compile, followed by its own flags. The slowest come first. */
function unitsOf({ sourceFolders, loops, instructionSets }: BuildDescription, target: Target): string[][] {
  const inEngine = (...names: string[]): string => path.join(ENGINE_SOURCES, ...names);
  const sets = Object.entries({ ...instructionSets[process.arch], baseline: [] });
  const files = sourceFolders.flatMap((folder) =>
    fs
      .readdirSync(inEngine(folder))
      .filter((name) => name.endsWith('.cpp'))
      .map((name) => inEngine(folder, name)),
  );
  return [
    ...sets.map(([name, flags]) => [inEngine(loops), `-DSPARSETORCH_ISA=${name}`, ...flags]),
    ...[...target.sources.map((name) => inEngine(name)), ...files].map((file) => [file]),
  ];
}

async function compileWith(args: string[]): Promise<void> {
  const [compiler, ...own] = (process.env.CXX || 'c++').split(' ');
  const { ok, output } = await run(compiler, [...args, ...own], /warning/);
  if (ok) return;
  const errors = output.filter((line) => /error|ENOENT/i.test(line)).slice(0, 10);
  throw new SetupError(
    `The runtime did not build.\n${errors.join('\n')}\nIt needs a C++20 compiler (GCC 11 or Clang 15, or newer), ` +
      'or a package that was packed on this platform.',
  );
}

/** Runs a compiler on each core. All have ended when this does, so that none writes to a folder that is gone. */
async function compileAll(commands: string[][]): Promise<void> {
  const waiting = [...commands];
  const work = async (): Promise<void> => {
    for (let args = waiting.shift(); args; args = waiting.shift()) await compileWith(args);
  };
  const outcomes = await Promise.allSettled(range(usableCores()).map(work));
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
}

/** Writes one of the description's targets to `file`, whole or not at all. */
export async function buildEngine(targetName: string, file: string): Promise<void> {
  const text = fs.readFileSync(path.join(ENGINE_SOURCES, 'build.json'), 'utf8');
  const description = JSON.parse(text) as BuildDescription;
  const target = description.targets[targetName];
  const { headers = [], linkFlags = [], darwinLinkFlags = [] } = target;
  fs.mkdirSync(path.dirname(file), { recursive: true });
  const scratch = fs.mkdtempSync(`${file}-`);
  try {
    fs.mkdirSync(path.join(scratch, 'runtime'));
    fs.writeFileSync(path.join(scratch, 'runtime', 'operators.h'), operatorsHeader());
    const flags = [...description.flags, ...target.flags];
    const includes = [path.dirname(ENGINE_SOURCES), scratch, ...headers.map(headerFolder)].map(
      (folder) => `-I${folder}`,
    );
    const units = unitsOf(description, target);
    const objects = units.map((_, index) => path.join(scratch, `${index}.o`));
    await compileAll(
      units.map((unit, index) => [...flags, ...includes, '-c', ...unit, '-o', objects[index]]),
    );
    const linking = [...linkFlags, ...(process.platform === 'darwin' ? darwinLinkFlags : [])];
    await compileWith([...flags, ...linking, ...objects, '-o', path.join(scratch, 'result')]);
    fs.renameSync(path.join(scratch, 'result'), file);
  } finally {
    fs.rmSync(scratch, { recursive: true, force: true });
  }
}
