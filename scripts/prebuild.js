// @ts-check
// Copies the built addon into prebuilds/, so that `npm pack` gives a package that needs no compiler.
import fs from 'node:fs';
import path from 'node:path';
import { addonFile, findLibtorch, PLATFORM, prebuiltFile } from '../dist/setup/locations.js';
import { runtimeAddonFile } from '../dist/setup/runtime-addon.js';

const runtime = await runtimeAddonFile();
const libtorch = findLibtorch();
if (!libtorch) throw new Error('Run `sparsetorch setup` first.');
const target = prebuiltFile(libtorch);
const folder = path.dirname(target);
fs.mkdirSync(folder, { recursive: true });
const runtimeBytes = fs.readFileSync(runtime);
const isStale = (/** @type {string} */ name) =>
  name.startsWith(PLATFORM) || name.startsWith(`runtime-${PLATFORM}`);
for (const stale of fs.readdirSync(folder).filter(isStale)) fs.rmSync(path.join(folder, stale));
fs.copyFileSync(addonFile(libtorch), target);
fs.writeFileSync(path.join(folder, path.basename(runtime)), runtimeBytes);
console.log(`Wrote ${path.relative('.', target)}. \`npm pack\` will carry it.`);
