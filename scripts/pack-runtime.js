// @ts-check
// Makes sparsetorch-runtime's tarball, with the engine for every platform.
// `--pack-destination DIR` says where it goes, and `--platforms a,b` leaves the other native engines out.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';
import { platformsIn } from './packaging/platforms.js';
import { writeRuntimePackage } from './packaging/runtime-package.js';

const { values } = parseArgs({
  options: { 'pack-destination': { type: 'string', default: '.' }, platforms: { type: 'string' } },
});
// npm runs a script in the package's root, wherever it was called from.
const destination = path.resolve(process.env.INIT_CWD ?? '.', values['pack-destination']);
const platforms = platformsIn(values.platforms ?? process.env.SPARSETORCH_PLATFORMS);

const draft = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-runtime-'));
try {
  await writeRuntimePackage(draft, platforms);
  fs.mkdirSync(destination, { recursive: true });
  const packing = ['pack', '--silent', '--pack-destination', destination];
  const name = execFileSync('npm', packing, { cwd: draft, encoding: 'utf8' }).trim();
  console.log(path.join(destination, name));
} finally {
  fs.rmSync(draft, { recursive: true, force: true });
}
