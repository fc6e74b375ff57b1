import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { writeAtomically } from '../common/files.js';
import { addonFile, type Libtorch, prebuiltFile } from './locations.js';
import { say } from './run.js';

/** The addon looks for libtorch through a link beside itself, so one binary serves any cache. */
function linkLibtorch(libtorch: Libtorch): string {
  const folder = path.dirname(addonFile(libtorch));
  fs.mkdirSync(folder, { recursive: true });
  if (!fs.existsSync(path.join(folder, 'libtorch'))) {
    const draft = path.join(folder, `libtorch.${process.pid}`);
    fs.symlinkSync(libtorch.folder, draft);
    fs.renameSync(draft, path.join(folder, 'libtorch'));
  }
  return folder;
}

/** Puts a binary in the cache. */
export function installAddon(binary: string, libtorch: Libtorch): void {
  linkLibtorch(libtorch);
  writeAtomically(addonFile(libtorch), (draft) => fs.copyFileSync(binary, draft));
}

/** The package's addon may need newer system libraries than this machine has. Another process tries it. */
function loadsHere(binary: string, libtorch: Libtorch): boolean {
  const trial = path.join(linkLibtorch(libtorch), `trial-${process.pid}.node`);
  fs.copyFileSync(binary, trial);
  const program = 'process.dlopen({ exports: {} }, process.argv[1])';
  const { status, stderr } = spawnSync(process.execPath, ['-e', program, trial], { encoding: 'utf8' });
  fs.rmSync(trial);
  const reason = /^Error: (.*)/m.exec(stderr)?.[1] ?? 'it crashed';
  if (status !== 0) say(`The package's addon does not load here (${reason}), so one must be built.`);
  return status === 0;
}

const unusable = new Set<string>();

/** True if the cache has the addon, or could take it from the package. */
export function ensureAddon(libtorch: Libtorch): boolean {
  if (fs.existsSync(addonFile(libtorch))) return true;
  const carried = prebuiltFile(libtorch);
  if (!fs.existsSync(carried) || unusable.has(carried)) return false;
  if (loadsHere(carried, libtorch)) installAddon(carried, libtorch);
  else unusable.add(carried);
  return !unusable.has(carried);
}
