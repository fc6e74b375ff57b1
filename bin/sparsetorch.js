#!/usr/bin/env node
// @ts-check
// An install from git with scripts blocked has the TypeScript alone, so the first command compiles it.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { fileURLToPath } from 'node:url';

const inPackage = (/** @type {string} */ name) => fileURLToPath(new URL(`../${name}`, import.meta.url));

if (!fs.existsSync(inPackage('dist'))) {
  console.error('Compiling sparsetorch, once');
  const [compiler, draft] = [
    createRequire(import.meta.url).resolve('typescript/lib/tsc.js'),
    inPackage(`dist-${process.pid}`),
  ];
  const options = ['--noCheck', '--incremental', 'false', '--tsBuildInfoFile', 'null', '--outDir', draft];
  const { status } = spawnSync(process.execPath, [compiler, '--project', inPackage('.'), ...options], {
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
