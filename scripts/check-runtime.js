// @ts-check
// node scripts/check-runtime.js TARBALL: installs sparsetorch-runtime in an empty folder, and checks both of its engines
// against a release's stored answers. It needs nothing but Node, so it runs on any platform.
import assert from 'node:assert/strict';
import { execSync } from 'node:child_process';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import os from 'node:os';
import path from 'node:path';

const SAMPLES = path.join(import.meta.dirname, '../test/releases/runtime-3');

const project = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-check-'));
fs.writeFileSync(path.join(project, 'package.json'), '{ "private": true }');
fs.copyFileSync(process.argv[2], path.join(project, 'runtime.tgz'));
execSync('npm install --offline --no-audit --no-fund ./runtime.tgz', { cwd: project, stdio: 'inherit' });
const { Pipeline } = createRequire(path.join(project, 'package.json'))('sparsetorch-runtime');

const expected = JSON.parse(fs.readFileSync(path.join(SAMPLES, 'expected.json'), 'utf8'));
for (const backend of ['native', 'wasm']) {
  for (const [name, scores] of Object.entries(expected)) {
    const pipeline = await Pipeline.create({ modelPath: path.join(SAMPLES, name), backend });
    const results = await pipeline.predict(['a good film', 'Zürich 東京 [MASK]']);
    await pipeline.close();
    for (const [at, score] of scores.entries()) {
      const own = results[at].scores.LABEL_0;
      assert(Math.abs(own - score) < 2e-3, `${name} gives ${own} in ${backend}, and not ${score}.`);
    }
  }
}
console.log(`Both engines give the right answers on ${process.platform}-${process.arch}.`);
