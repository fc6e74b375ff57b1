// @ts-check
// For scripts/check-install.sh. In a project with the main package installed, it bundles a program that imports
// `sparsetorch/runtime` with each tool, and runs the result far from node_modules.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { promisify } from 'node:util';
import { nodeFileTrace } from '@vercel/nft';
import { build } from 'esbuild';
import webpack from 'webpack';

const ENTRY = 'embed.mjs';
const MODEL = path.join(import.meta.dirname, '../test/releases/runtime-3/bert.safetensors');

fs.writeFileSync(
  ENTRY,
  `import { Pipeline } from 'sparsetorch/runtime';
  Pipeline.create({ modelPath: process.argv[2] }).then(async (own) => console.log(own.backend, (await own.predict('a good film')).label));`,
);

/** @type {(backend: string, name: string, write: (folder: string) => Promise<unknown>) => Promise<void>} */
async function check(backend, name, write) {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-bundle-'));
  await write(folder);
  const printed = execFileSync(process.execPath, [name, MODEL], { cwd: folder, encoding: 'utf8', env: {} });
  assert.equal(printed, `${backend} LABEL_0\n`);
  fs.rmSync(folder, { recursive: true });
}

await check('wasm', 'embed.js', (outdir) =>
  build({ entryPoints: [ENTRY], bundle: true, platform: 'node', outdir }),
);

await check('native', 'main.js', async (folder) => {
  const options = { target: 'node', mode: 'production', entry: `./${ENTRY}`, output: { path: folder } };
  const stats = await promisify(webpack)({ ...options, externals: { sparsetorch: 'commonjs sparsetorch' } });
  assert(!stats.hasErrors() && !stats.hasWarnings(), stats.toString());
});

await check('native', ENTRY, async (folder) => {
  const files = [...(await nodeFileTrace([ENTRY])).fileList];
  assert.deepEqual(
    files.filter((name) => name.startsWith('node_modules/') && !name.startsWith('node_modules/sparsetorch/')),
    [],
  );
  for (const name of files) fs.cpSync(name, path.join(folder, name));
});

// For a browser, which has none of Node's modules.
await build({ entryPoints: [ENTRY], bundle: true, write: false });
