// The binaries of a packed package, for Node. Each path is written out, so that bundlers and tracers find its file.
/* global NODE_WORKER */
import fs from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { addonUrls } from 'generated:addon-urls';
import { nativePlatform } from '../../dist/runtime/hosts/node-binaries.js';
import { gzippedWasm } from './wasm-bytes.js';

/** In CommonJS, which esbuild writes for Node by default, `import.meta` is empty. */
function addonPath(platform) {
  try {
    return fileURLToPath(addonUrls[platform]());
  } catch {
    return typeof __dirname === 'string' ? path.join(__dirname, 'prebuilds', `${platform}.node`) : '';
  }
}

async function addonFile() {
  const platform = nativePlatform();
  if (!(platform in addonUrls)) throw new Error(`This package has no native engine for ${platform}.`);
  const file = addonPath(platform);
  if (fs.existsSync(file)) return file;
  throw new Error(
    `The native engine ${file} is missing. If a bundler left it behind, mark the package as external, or copy its prebuilds folder beside the bundle.`,
  );
}

const wasmBytes = async (build) => (await import('node:zlib')).gunzipSync(await gzippedWasm(build));

export const binaries = { addonFile, wasmBytes, worker: NODE_WORKER };
