// @ts-check
// Fills prebuilds/ for `npm pack`: the runtime's engines, and libtorch's addon for this platform. Whoever installs
// the tarball then needs no compiler. With --remove it empties the folder again, so that a clone never runs stale ones.
import fs from 'node:fs';
import path from 'node:path';
import { packageRoot } from '../dist/common/files.js';
import { addonFile, findLibtorch, prebuiltFile } from '../dist/setup/locations.js';
import { setUp } from '../dist/setup/setup.js';
import { platformsIn } from './packaging/platforms.js';
import { writeRuntimePackage } from './packaging/runtime-package.js';

const folder = path.join(packageRoot, 'prebuilds');
fs.rmSync(folder, { recursive: true, force: true });

if (!process.argv.includes('--remove')) {
  await setUp();
  const libtorch = /** @type {import('../dist/setup/locations.js').Libtorch} */ (findLibtorch());
  await writeRuntimePackage(path.join(folder, 'runtime'), platformsIn(process.env.SPARSETORCH_PLATFORMS));
  // The main package has its own of these.
  for (const name of [
    'package.json',
    'index.js',
    'index.cjs',
    ...['server.js', 'server.cjs', 'adapters.js', 'adapters.cjs', 'command.js', 'NOTICE'],
    'types',
    'require-types',
    'README.md',
    'LICENSE',
  ]) {
    fs.rmSync(path.join(folder, 'runtime', name), { recursive: true });
  }
  fs.copyFileSync(addonFile(libtorch), prebuiltFile(libtorch));
}
