// @ts-check
// Makes a fresh clone runnable: dependencies, TypeScript, libtorch and the addon. It is plain
// JavaScript with no imports from packages, because it runs before any are installed.
// With --engine-only it leaves out the peers and libtorch, which packing the runtime does not need.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

const LOCK = 'build/bootstrap.pid';
const PEERS = 'scripts/peers';

/** @param {string} file */
const contentsOf = (file) => (fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : undefined);

/** @type {(command: string, ...args: string[]) => void} */
const run = (command, ...args) => {
  // Results alone go to stdout, so the tools' progress goes to stderr.
  const { status, error } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (error) console.error(`Cannot run ${command}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
};

/** @param {number} pid */
function isRunning(pid) {
  try {
    return pid > 0 && pid !== process.pid && process.kill(pid, 0);
  } catch {
    return false;
  }
}

/** Two installs into one node_modules would wreck each other. */
async function lock() {
  fs.mkdirSync('build', { recursive: true });
  for (let attempt = 0; ; attempt++) {
    try {
      fs.writeFileSync(LOCK, String(process.pid), { flag: 'wx' });
      process.on('exit', () => fs.rmSync(LOCK, { force: true }));
      return;
    } catch (error) {
      if (/** @type {NodeJS.ErrnoException} */ (error).code !== 'EEXIST') throw error;
      if (attempt === 1)
        console.error(`Waiting for another set-up in this folder (its process is in ${LOCK})`);
      await sleep(500);
      if (!isRunning(Number(contentsOf(LOCK)))) fs.rmSync(LOCK, { force: true });
    }
  }
}

/** @param {string} folder */
function install(folder) {
  const stamp = `${folder}/node_modules/.sparsetorch-installed`;
  const wanted = createHash('sha256')
    .update(fs.readFileSync(`${folder}/package-lock.json`))
    .digest('hex');
  if (contentsOf(stamp) === wanted) return;
  console.error(folder === PEERS ? 'Installing the peers' : 'Installing dependencies');
  // No package needs its install script, and onnxruntime-node's would download CUDA files.
  run('npm', 'ci', '--prefix', folder, '--ignore-scripts', '--include=dev', '--no-audit', '--no-fund');
  fs.writeFileSync(stamp, wanted);
}

function linkPeers() {
  const { dependencies } = JSON.parse(fs.readFileSync(`${PEERS}/package.json`, 'utf8'));
  for (const name of Object.keys(dependencies)) {
    const link = `node_modules/${name}`;
    if (fs.existsSync(link)) continue;
    fs.mkdirSync(path.dirname(link), { recursive: true });
    fs.symlinkSync(path.relative(path.dirname(link), `${PEERS}/${link}`), link);
  }
}

const isWhole = !process.argv.includes('--engine-only');
await lock();
// What an interrupted `npm pack` left would be run in the place of today's sources.
fs.rmSync('prebuilds', { recursive: true, force: true });
install('.');
if (isWhole) {
  install(PEERS);
  linkPeers();
}
if (!fs.existsSync('dist')) console.error('Compiling TypeScript');
run(process.execPath, 'node_modules/typescript/bin/tsc');
if (isWhole) run(process.execPath, 'dist/cli/main.js', 'setup', '--quiet');
