// @ts-check
// Copies the built addon into prebuilds/, so that `npm pack` gives a package that needs no compiler.
import fs from 'node:fs';
import path from 'node:path';
import { addonFile, findLibtorch, PLATFORM, prebuiltFile } from '../dist/setup/locations.js';
const libtorch = findLibtorch();
if (!libtorch) throw new Error('Run `sparsetorch setup` first.');
const target = prebuiltFile(libtorch);
const folder = path.dirname(target);
fs.mkdirSync(folder, { recursive: true });
for (const name of fs.readdirSync(folder)) {
  if (name.startsWith(PLATFORM)) fs.rmSync(path.join(folder, name));
}
fs.copyFileSync(addonFile(libtorch), target);
console.log(`Wrote ${path.relative('.', target)}. \`npm pack\` will carry it.`);
