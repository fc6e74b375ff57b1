// What a figure was measured on.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import { getNumThreads } from 'sparsetorch';

/** Widest first, under their flags in /proc/cpuinfo. */
const INSTRUCTION_SETS = {
  avx512_vnni: 'AVX-512 VNNI',
  avx_vnni: 'AVX-VNNI',
  avx512f: 'AVX-512',
  avx2: 'AVX2',
  asimddp: 'arm64 dot products',
};

/** The CPU and the threads. A virtual machine often hides the model's name, but not its family. */
export function describeCpu(): string {
  const info = fs.existsSync('/proc/cpuinfo') ? fs.readFileSync('/proc/cpuinfo', 'utf8') : '';
  const flags = new Set(info.split(/\s+/));
  const family = /^cpu family\s*: (\d+)\nmodel\s*: (\d+)/m.exec(info);
  const widest = Object.entries(INSTRUCTION_SETS).find(([flag]) => flags.has(flag));
  const details = [family && `family ${family[1]}, model ${family[2]}`, widest?.[1]].filter(Boolean);
  const threads = getNumThreads() === 1 ? '1 thread' : `${getNumThreads()} threads`;
  return `${os.cpus()[0].model} (${details.join('; ')}), ${threads}`;
}

/** Node's version, and those of these Python packages. */
export function describeVersions(python: string, packages: string[]): string {
  const program =
    'import sys, importlib.metadata as m\nfor name in sys.argv[1:]: print(name, m.version(name))';
  const printed = execFileSync(python, ['-c', program, ...packages], { encoding: 'utf8' });
  return [`Node ${process.versions.node}`, ...printed.split('\n').filter(Boolean)].join(', ');
}
