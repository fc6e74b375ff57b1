// Writes results as they come, so that a file of any size can be answered.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, messageOf } from '../common/errors.js';
import { counted } from '../data/summary.js';
import { bytesOf } from '../tensor/dtype.js';
import { report } from './output.js';

/** A multiple of 64, with room for any shape. */
const NPY_HEADER_BYTES = 128;

function npyHeader(rows: number, width: number): Buffer {
  const header = Buffer.alloc(NPY_HEADER_BYTES, ' ');
  const start = header.write('\x93NUMPY\x01\x00', 'latin1');
  header.writeUInt16LE(NPY_HEADER_BYTES - start - 2, start);
  header.write(`{'descr': '<f4', 'fortran_order': False, 'shape': (${rows}, ${width}), }`, start + 2);
  header.write('\n', NPY_HEADER_BYTES - 1);
  return header;
}

/** A .jsonl file of records, or a .npy matrix of vectors. It appears whole or not at all. */
export class ResultFile {
  readonly isMatrix: boolean;
  rows = 0;
  private width = 0;
  private readonly draft: string;
  private readonly descriptor: number;

  constructor(readonly file: string) {
    const extension = path.extname(file).toLowerCase();
    if (!['.jsonl', '.ndjson', '.npy'].includes(extension)) {
      throw new InputError(`--output-file must end in .jsonl, or for embeddings in .npy, but is ${file}.`);
    }
    this.isMatrix = extension === '.npy';
    this.draft = `${file}.partial`;
    try {
      fs.mkdirSync(path.dirname(file), { recursive: true });
      this.descriptor = fs.openSync(this.draft, 'w');
    } catch (error) {
      throw new InputError(`Cannot write ${file}: ${messageOf(error)}. Choose another --output-file.`);
    }
    if (this.isMatrix) fs.writeFileSync(this.descriptor, npyHeader(0, 0));
  }

  addRecords(records: readonly object[]): void {
    fs.writeFileSync(this.descriptor, records.map((record) => `${JSON.stringify(record)}\n`).join(''));
    this.rows += records.length;
  }

  addVectors(vectors: readonly Float32Array[]): void {
    fs.writeFileSync(this.descriptor, Buffer.concat(vectors.map(bytesOf)));
    this.rows += vectors.length;
    this.width = vectors.at(0)?.length ?? this.width;
  }

  /** Says what was written. */
  report(json: boolean | undefined): void {
    const { file, rows } = this;
    report(json, { path: file, rows }, () => `wrote ${counted(rows, 'result')} to ${file}`);
  }

  /** Runs `fill`, and keeps the file if that succeeds. */
  async write(fill: () => Promise<void>): Promise<void> {
    try {
      await fill();
      if (this.isMatrix) {
        fs.writeSync(this.descriptor, npyHeader(this.rows, this.width), 0, NPY_HEADER_BYTES, 0);
      }
      fs.renameSync(this.draft, this.file);
    } finally {
      fs.closeSync(this.descriptor);
      fs.rmSync(this.draft, { force: true });
    }
  }
}
