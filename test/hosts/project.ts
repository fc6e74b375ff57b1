// A new project with sparsetorch-runtime's tarball installed, which the tests of one run share.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { root, writeFile } from '../helpers.js';

const projects = new Map();

/** `platforms` is as for `pack:runtime`; without it, the tarball has all. RUNTIME_TARBALL names one to use instead. */
export function installedProject(platforms = undefined) {
  if (projects.has(platforms)) return projects.get(platforms);
  const project = path.join(process.env.TEST_PROJECTS, `project ${projects.size}`);
  fs.cpSync(path.join(root, 'test/hosts/programs'), project, { recursive: true });
  const packing = [path.join(root, 'scripts/pack-runtime.js'), '--pack-destination', project];
  if (platforms) packing.push('--platforms', platforms);
  const tarball =
    process.env.RUNTIME_TARBALL ?? execFileSync(process.execPath, packing, { encoding: 'utf8' }).trim();
  writeFile('package.json', '{ "private": true, "type": "module" }', project);
  execFileSync('npm', ['install', '--offline', '--no-audit', '--no-fund', '--prefix', project, tarball]);
  projects.set(platforms, project);
  return project;
}
