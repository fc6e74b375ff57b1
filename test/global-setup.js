// Gives test/hosts/project.ts a folder outside the repository, which lasts for one run.
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

/** In a fresh clone, Zig's builds take minutes. They use the time that other tests leave a core idle. */
function startBuilding() {
  const program = `
    os.setPriority(os.constants.priority.PRIORITY_LOW);
    const { nativePlatform } = await import('./dist/runtime/hosts/node-binaries.js');
    const { releasedEngineFile } = await import('./dist/setup/engine-addon.js');
    for (const name of ['wasm-simd', 'wasm-relaxed', nativePlatform()]) await releasedEngineFile(name);`;
  const args = ['--input-type=module', '-e', `import os from 'node:os';${program}`];
  // A test that needs a build which has failed tries it again, and shows why.
  spawn(process.execPath, args, { stdio: 'ignore' }).unref();
}

export default function setUp() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-projects-'));
  process.env.TEST_PROJECTS = folder;
  if (process.env.npm_lifecycle_event === 'test') startBuilding();
  return () => fs.rmSync(folder, { recursive: true, force: true });
}
