// @ts-check
// Copies the runtime's addon into prebuilds/, so that a server which installs the package needs no compiler.
import fs from 'node:fs';
import path from 'node:path';
import { packageRoot } from '../dist/common/files.js';
import { PLATFORM } from '../dist/setup/locations.js';
import { engineAddonFile } from '../dist/setup/engine-addon.js';

// npm also packs a git dependency as it installs it, and that must not fail for want of a compiler.
const built = await engineAddonFile().catch((/** @type {Error} */ error) => {
  console.error(`The package will not carry the runtime. ${error.message}`);
  process.exit(0);
});
const folder = path.join(packageRoot, 'prebuilds');
const name = path.basename(built);
fs.mkdirSync(folder, { recursive: true });
for (const other of fs.readdirSync(folder)) {
  if (other.startsWith(`runtime-${PLATFORM}`) && other !== name) fs.rmSync(path.join(folder, other));
}
if (!fs.existsSync(path.join(folder, name))) fs.copyFileSync(built, path.join(folder, name));
