import fs from 'node:fs';
import path from 'node:path';
import { writeAtomically } from '../common/files.js';
import { addonFile, type Libtorch, prebuiltFile } from './locations.js';

/** The addon looks for libtorch through a link beside itself, so one binary serves any cache. */
export function installAddon(binary: string, libtorch: Libtorch): void {
  const folder = path.dirname(addonFile(libtorch));
  fs.mkdirSync(folder, { recursive: true });
  if (!fs.existsSync(path.join(folder, 'libtorch'))) {
    const draft = path.join(folder, `libtorch.${process.pid}`);
    fs.symlinkSync(libtorch.folder, draft);
    fs.renameSync(draft, path.join(folder, 'libtorch'));
  }
  writeAtomically(addonFile(libtorch), (draft) => fs.copyFileSync(binary, draft));
}

/** True if the cache has the addon, or could take it from the package. */
export function ensureAddon(libtorch: Libtorch): boolean {
  if (fs.existsSync(addonFile(libtorch))) return true;
  const isCarried = fs.existsSync(prebuiltFile(libtorch));
  if (isCarried) installAddon(prebuiltFile(libtorch), libtorch);
  return isCarried;
}
