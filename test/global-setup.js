// Gives test/hosts/project.ts a folder outside the repository, which lasts for one run.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

export default function setUp() {
  const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'sparsetorch-projects-'));
  process.env.TEST_PROJECTS = folder;
  return () => fs.rmSync(folder, { recursive: true, force: true });
}
