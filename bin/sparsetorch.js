#!/usr/bin/env node
// @ts-check
// An install from git with scripts blocked has the TypeScript alone, so the first command compiles it.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

const inPackage = (/** @type {string} */ name) => fileURLToPath(new URL(`../${name}`, import.meta.url));

/** A packed package needs no TypeScript, so it is no dependency. npm fetches it where the project has none. */
function compilerCommand() {
  try {
    return [process.execPath, createRequire(import.meta.url).resolve('typescript/lib/tsc.js')];
  } catch {
    const { devDependencies } = JSON.parse(fs.readFileSync(inPackage('package.json'), 'utf8'));
    return ['npm', 'exec', '--yes', `--package=typescript@${devDependencies.typescript}`, '--', 'tsc'];
  }
}

if (!fs.existsSync(inPackage('dist'))) {
  console.error('Compiling sparsetorch, once');
  const draft = inPackage(`dist-${process.pid}`);
  const [command, ...compiler] = compilerCommand();
  const options = ['--noCheck', '--incremental', 'false', '--tsBuildInfoFile', 'null', '--outDir', draft];
  const { status } = spawnSync(command, [...compiler, '--project', inPackage('.'), ...options], {
    stdio: ['ignore', 2, 2],
  });
  if (status === 0 && !fs.existsSync(inPackage('dist'))) fs.renameSync(draft, inPackage('dist'));
  fs.rmSync(draft, { recursive: true, force: true });
  if (status !== 0) {
    console.error(
      `error: cannot compile ${inPackage('.')}. Make it writable, or install it with scripts allowed.`,
    );
    process.exit(2);
  }
}
await import('../dist/cli/main.js');
