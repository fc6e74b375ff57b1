// Python's wheels, which are how libtorch and Zig are published.
import fs from 'node:fs';
import path from 'node:path';
import { pipeline } from 'node:stream/promises';
import yauzl from 'yauzl';
import { pythonCommands } from './locations.js';
import { run, versionOf } from './run.js';

/** It only selects a file. */
export const PYTHON_VERSION = '3.11';

/** Returns the wheels that it saved. */
export async function pipDownload(wanted: string[], platforms: string[], folder: string): Promise<string[]> {
  const python = pythonCommands().find((command) => versionOf(command, ['-m', 'pip']));
  if (!python) throw new Error('no Python with pip was found');
  const target = [
    '--python-version',
    PYTHON_VERSION,
    ...platforms.flatMap((tag) => ['--platform', tag]),
    '--only-binary=:all:',
  ];
  const { ok, output } = await run(
    python,
    ['-m', 'pip', 'download', '--no-input', ...target, '--dest', folder, ...wanted],
    /^\s*Downloading/,
  );
  const files = ok ? fs.readdirSync(folder).filter((name) => name.endsWith('.whl')) : [];
  if (files.length === 0) throw new Error(output.findLast((line) => line.trim()) ?? 'pip saved no file');
  return files.map((name) => path.join(folder, name));
}

/** Unpacks the files whose names match. yauzl refuses entries whose names would leave `folder`. */
export function unpack(wheelFile: string, folder: string, needed: RegExp): Promise<void> {
  return new Promise((resolve, reject) => {
    yauzl.open(wheelFile, { lazyEntries: true }, (error, zip) => {
      if (error) return reject(error);
      zip.on('error', reject).on('end', resolve);
      zip.on('entry', (entry: yauzl.Entry) => {
        if (!needed.test(entry.fileName) || entry.fileName.endsWith('/')) return zip.readEntry();
        zip.openReadStream(entry, (failure, stream) => {
          if (failure) return reject(failure);
          const file = path.join(folder, entry.fileName);
          fs.promises
            .mkdir(path.dirname(file), { recursive: true })
            .then(() => pipeline(stream, fs.createWriteStream(file)))
            .then(() => zip.readEntry(), reject);
        });
      });
      zip.readEntry();
    });
  });
}
