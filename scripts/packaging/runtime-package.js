// @ts-check
// Writes the files of sparsetorch-runtime: a script for each kind of host, their types, and the engines.
import fs from 'node:fs';
import path from 'node:path';
import { gzipAsync } from '@gfx/zopfli';
import { build } from 'esbuild';
import { packageRoot } from '../../dist/common/files.js';
import { WASM_BUILDS } from '../../dist/runtime/wasm/builds.js';
import { releasedEngineFile } from '../../dist/setup/engine-addon.js';

const main = JSON.parse(fs.readFileSync(path.join(packageRoot, 'package.json'), 'utf8'));
const COMPILED = path.join(packageRoot, 'dist/runtime');
const TYPES = './types/index.d.ts';
const REQUIRED = { types: './require-types/index.d.ts', default: './index.cjs' };
/** These are the same for every host, since a Pipeline brings them all that they need of one. */
const FURTHER_ENTRIES = ['server', 'adapters'];
/** The command has these inside it. */
const BUNDLED = ['@hono/node-server', 'hono'];

const MANIFEST = {
  name: 'sparsetorch-runtime',
  version: main.version,
  description: 'Runs the models that sparsetorch makes: embeddings, ranking, classes, tags and answers',
  license: main.license,
  type: 'module',
  engines: main.engines,
  exports: {
    '.': {
      workerd: { types: TYPES, default: './workerd.js' },
      node: {
        // Where require can load a module, it gets the same classes as import.
        'module-sync': { types: TYPES, default: './index.js' },
        module: { types: TYPES, default: './index.js' },
        import: { types: TYPES, default: './index.js' },
        require: REQUIRED,
      },
      module: { types: TYPES, default: './web.js' },
      import: { types: TYPES, default: './web.js' },
      // Jest's jsdom, which is Node after all.
      require: REQUIRED,
    },
    ...Object.fromEntries(
      FURTHER_ENTRIES.map((name) => [
        `./${name}`,
        {
          import: { types: `./types/${name}/index.d.ts`, default: `./${name}.js` },
          require: { types: `./require-types/${name}/index.d.ts`, default: `./${name}.cjs` },
        },
      ]),
    ),
    './package.json': './package.json',
  },
  bin: { 'sparsetorch-runtime': 'command.js' },
  main: REQUIRED.default,
  types: REQUIRED.types,
  peerDependencies: { sharp: main.dependencies.sharp },
  peerDependenciesMeta: { sharp: { optional: true } },
};

/** @param {string} name */
const own = (name) => path.join(import.meta.dirname, name);

/**
 * Copies a file of types, and those that it imports.
 * @type {(file: string, folder: string) => void}
 */
function copyTypes(file, folder) {
  const target = path.join(folder, path.relative(COMPILED, file));
  if (fs.existsSync(target)) return;
  fs.cpSync(file, target);
  for (const [, name] of fs.readFileSync(file, 'utf8').matchAll(/["'](\.[^"']*)\.js["']/g)) {
    copyTypes(path.resolve(path.dirname(file), `${name}.d.ts`), folder);
  }
}

/** @type {(name: string, minify?: boolean) => Promise<string>} */
async function workerScript(name, minify = true) {
  const entryPoints = [path.join(COMPILED, 'hosts', name)];
  const { outputFiles } = await build({ entryPoints, bundle: true, target: 'es2022', minify, write: false });
  return outputFiles[0].text;
}

/**
 * Puts a host in the place of the main package's, and lists the native engines.
 * @type {(host: string, platforms: string[]) => import('esbuild').Plugin}
 */
const packagedAs = (host, platforms) => ({
  name: 'packaged',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /\/current\.js$/ }, () => ({ path: own(`${host}-host.js`) }));
    onResolve({ filter: /^generated:/ }, ({ path: name }) => ({ path: name, namespace: 'generated' }));
    onLoad({ filter: /addon-urls/, namespace: 'generated' }, () => {
      const urls = platforms.map(
        (name) => `'${name}': () => new URL('./prebuilds/${name}.node', import.meta.url)`,
      );
      return { contents: `export const addonUrls = { ${urls.join(', ')} };` };
    });
  },
});

/** @type {(folder: string, platforms: string[]) => Promise<void>} */
async function writeScripts(folder, platforms) {
  const webWorker = await workerScript('web-worker.js');
  // Minified, it would be so small that Vite made a data: URL of it, which a strict policy refuses.
  fs.writeFileSync(path.join(folder, 'engine-worker.js'), await workerScript('web-worker.js', false));
  const define = {
    WEB_WORKER: JSON.stringify(webWorker),
    NODE_WORKER: JSON.stringify(await workerScript('node-worker.js')),
  };
  /** @type {(name: string, host: string, options: import('esbuild').BuildOptions) => Promise<unknown>} */
  const write = (name, host, options) =>
    build({
      absWorkingDir: COMPILED,
      entryPoints: ['index.js'],
      bundle: true,
      format: 'esm',
      target: 'es2022',
      define,
      external: ['./engine.wasm', ...WASM_BUILDS.map((wasm) => `./wasm-${wasm}.js`)],
      plugins: [packagedAs(host, platforms)],
      outfile: path.join(folder, name),
      ...options,
    });
  await write('index.js', 'node', { platform: 'node' });
  await write('index.cjs', 'node', {
    platform: 'node',
    format: 'cjs',
    define: { ...define, 'import.meta.url': 'undefined' },
  });
  await write('binaries.js', 'node', { platform: 'node', entryPoints: [own('binaries.js')] });
  for (const name of FURTHER_ENTRIES) {
    const entryPoints = [`${name}/index.js`];
    await write(`${name}.js`, 'none', { entryPoints });
    await write(`${name}.cjs`, 'none', { entryPoints, format: 'cjs' });
  }
  await write('command.js', 'node', {
    platform: 'node',
    entryPoints: ['../serving/runtime-command.js'],
    banner: { js: '#!/usr/bin/env node' },
    minify: true,
    keepNames: true,
  });
  await write('web.js', 'web', { minify: true });
  await write('workerd.js', 'workerd', { minify: true });
}

/** @type {(folder: string, platforms: string[]) => Promise<void>} */
async function writeEngines(folder, platforms) {
  for (const wasm of WASM_BUILDS) {
    const bytes = fs.readFileSync(await releasedEngineFile(`wasm-${wasm}`));
    const text = Buffer.from(await gzipAsync(bytes, { numiterations: 2 })).toString('base64');
    fs.writeFileSync(path.join(folder, `wasm-${wasm}.js`), `export default '${text}';\n`);
  }
  fs.cpSync(await releasedEngineFile('wasm-relaxed'), path.join(folder, 'engine.wasm'));
  for (const platform of platforms) {
    fs.cpSync(await releasedEngineFile(platform), path.join(folder, `prebuilds/${platform}.node`));
  }
}

/**
 * `folder` must be empty.
 * @type {(folder: string, platforms: string[]) => Promise<void>}
 */
export async function writeRuntimePackage(folder, platforms) {
  /** @param {string} name */
  const inFolder = (name) => path.join(folder, name);
  fs.mkdirSync(folder, { recursive: true });
  await writeEngines(folder, platforms);
  await writeScripts(folder, platforms);
  for (const types of ['types', 'require-types']) {
    for (const name of ['.', ...FURTHER_ENTRIES])
      copyTypes(path.join(COMPILED, name, 'index.d.ts'), inFolder(types));
  }
  const notices = BUNDLED.map(
    (name) =>
      `command.js includes ${name}:\n\n${fs.readFileSync(path.join(packageRoot, 'node_modules', name, 'LICENSE'), 'utf8')}`,
  );
  fs.writeFileSync(inFolder('NOTICE'), notices.join('\n'));
  fs.writeFileSync(inFolder('require-types/package.json'), '{ "type": "commonjs" }\n');
  fs.cpSync(path.join(packageRoot, 'LICENSE'), inFolder('LICENSE'));
  fs.cpSync(path.join(packageRoot, 'lib/runtime/README.md'), inFolder('README.md'));
  fs.writeFileSync(inFolder('package.json'), `${JSON.stringify(MANIFEST, null, 2)}\n`);
}
