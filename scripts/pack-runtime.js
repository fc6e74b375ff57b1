// @ts-check
// Makes sparsetorch-runtime's tarball: lib/runtime as one script, its types, and the engine for this platform.
// `--pack-destination DIR` says where it goes.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';
import { packageRoot } from '../dist/common/files.js';
import { engineAddonFile } from '../dist/setup/engine-addon.js';
import { PLATFORM } from '../dist/setup/locations.js';

const { values } = parseArgs({ options: { 'pack-destination': { type: 'string', default: '.' } } });
// npm runs a script in the package's root, wherever it was called from.
const destination = path.resolve(process.env.INIT_CWD ?? '.', values['pack-destination']);
const main = JSON.parse(fs.readFileSync(path.join(packageRoot, 'package.json'), 'utf8'));
const compiled = path.join(packageRoot, 'dist/runtime');

const manifest = {
  name: 'sparsetorch-runtime',
  version: main.version,
  description: 'Runs the models that sparsetorch makes: embeddings, ranking, classes, tags and answers',
  license: main.license,
  type: 'module',
  engines: main.engines,
  exports: {
    '.': {
      // Where require can load a module, it gets the same classes as import.
      'module-sync': { types: './types/index.d.ts', default: './index.js' },
      import: { types: './types/index.d.ts', default: './index.js' },
      require: { types: './require-types/index.d.ts', default: './index.cjs' },
    },
    './package.json': './package.json',
  },
  main: './index.cjs',
  types: './require-types/index.d.ts',
  peerDependencies: { sharp: main.dependencies.sharp },
  peerDependenciesMeta: { sharp: { optional: true } },
};

/**
 * Copies a file of types, and those that it imports.
 * @param {string} file
 * @param {string} folder
 */
function copyTypes(file, folder) {
  const target = path.join(folder, path.relative(compiled, file));
  if (fs.existsSync(target)) return;
  fs.cpSync(file, target);
  for (const [, name] of fs.readFileSync(file, 'utf8').matchAll(/["'](\.[^"']*)\.js["']/g)) {
    copyTypes(path.resolve(path.dirname(file), `${name}.d.ts`), folder);
  }
}

const draft = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-runtime-'));
/** @param {string} name */
const inDraft = (name) => path.join(draft, name);
try {
  /** @type {import('esbuild').BuildOptions} */
  const bundle = {
    absWorkingDir: compiled,
    entryPoints: ['index.js'],
    bundle: true,
    platform: 'node',
    target: 'node20',
    external: ['sharp'],
  };
  await build({ ...bundle, format: 'esm', outfile: inDraft('index.js') });
  await build({
    ...bundle,
    format: 'cjs',
    outfile: inDraft('index.cjs'),
    define: { 'import.meta.url': 'ownUrl' },
    banner: { js: "'use strict';\nconst ownUrl = require('node:url').pathToFileURL(__filename).href;" },
  });
  for (const folder of ['types', 'require-types'])
    copyTypes(path.join(compiled, 'index.d.ts'), inDraft(folder));
  fs.writeFileSync(inDraft('require-types/package.json'), '{ "type": "commonjs" }\n');
  fs.cpSync(await engineAddonFile(), inDraft(`prebuilds/${PLATFORM}.node`));
  fs.cpSync(path.join(packageRoot, 'LICENSE'), inDraft('LICENSE'));
  fs.cpSync(path.join(packageRoot, 'lib/runtime/README.md'), inDraft('README.md'));
  fs.writeFileSync(inDraft('package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  fs.mkdirSync(destination, { recursive: true });
  const packing = ['pack', '--silent', '--pack-destination', destination];
  const name = execFileSync('npm', packing, { cwd: draft, encoding: 'utf8' }).trim();
  console.log(path.join(destination, name));
} finally {
  fs.rmSync(draft, { recursive: true, force: true });
}
