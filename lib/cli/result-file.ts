// Writes results as they come, so that a file of any size can be answered, and a killed run can go on.
import fs from 'node:fs';
import path from 'node:path';
import { InputError, messageOf } from '../common/errors.js';
import { writeAtomically } from '../common/files.js';
import { counted } from '../data/summary.js';
import { report } from './output.js';

/** A multiple of 64, with room for any shape. */
const NPY_HEADER_BYTES = 128;
/** NumPy's name for each kind of array. */
const NPY_TYPES: Record<string, string> = { Float32Array: '<f4', Int8Array: '|i1', Uint8Array: '|u1' };

/** How far a run has come. */
interface Written {
  rows: number;
  bytes: number;
  width: number;
  type: string;
}

function npyHeader({ rows, width, type }: Written): Buffer {
  const header = Buffer.alloc(NPY_HEADER_BYTES, ' ');
  const start = header.write('\x93NUMPY\x01\x00', 'latin1');
  header.writeUInt16LE(NPY_HEADER_BYTES - start - 2, start);
  header.write(`{'descr': '${type}', 'fortran_order': False, 'shape': (${rows}, ${width}), }`, start + 2);
  header.write('\n', NPY_HEADER_BYTES - 1);
  return header;
}

/** A .jsonl file of records, or a .npy matrix of vectors. It appears whole or not at all. */
export class ResultFile {
  readonly isMatrix: boolean;
  private readonly written: Written;
  private readonly draft: string;
  /** Says how much of the draft is whole, and of which job. */
  private readonly marker: string;
  private readonly descriptor: number;

  /** `job` differs whenever the results would. With one, the rows that a killed run of it wrote are kept. */
  constructor(
    readonly file: string,
    private readonly job?: string,
  ) {
    const extension = path.extname(file).toLowerCase();
    if (!['.jsonl', '.ndjson', '.npy'].includes(extension)) {
      throw new InputError(`--output-file must end in .jsonl, or for embeddings in .npy, but is ${file}.`);
    }
    this.isMatrix = extension === '.npy';
    this.draft = `${file}.partial`;
    this.marker = `${file}.partial.json`;
    const earlier = this.earlierRun();
    this.written = earlier ?? { rows: 0, bytes: this.isMatrix ? NPY_HEADER_BYTES : 0, width: 0, type: '<f4' };
    try {
      fs.mkdirSync(path.dirname(file), { recursive: true });
      if (!earlier) fs.rmSync(this.marker, { force: true });
      this.descriptor = fs.openSync(this.draft, earlier ? 'r+' : 'w');
      fs.ftruncateSync(this.descriptor, this.written.bytes);
    } catch (error) {
      throw new InputError(`Cannot write ${file}: ${messageOf(error)}. Choose another --output-file.`);
    }
  }

  private earlierRun(): Written | undefined {
    try {
      const { job, ...written } = JSON.parse(fs.readFileSync(this.marker, 'utf8')) as Written & {
        job: string;
      };
      const isUsable = job === this.job && written.bytes <= fs.statSync(this.draft).size;
      return isUsable ? written : undefined;
    } catch {
      return undefined;
    }
  }

  get rows(): number {
    return this.written.rows;
  }

  private add(bytes: Buffer, rows: number): void {
    const { written, descriptor, job } = this;
    for (let done = 0; done < bytes.length;) {
      done += fs.writeSync(descriptor, bytes, done, bytes.length - done, written.bytes + done);
    }
    written.bytes += bytes.length;
    written.rows += rows;
    if (job === undefined) return;
    // The rows must be on the disk before the marker says so.
    fs.fdatasyncSync(descriptor);
    writeAtomically(this.marker, (draft) => fs.writeFileSync(draft, JSON.stringify({ job, ...written })));
  }

  addRecords(records: readonly object[]): void {
    this.add(Buffer.from(records.map((record) => `${JSON.stringify(record)}\n`).join('')), records.length);
  }

  addVectors(vectors: readonly (Float32Array | Int8Array | Uint8Array)[]): void {
    if (vectors.length === 0) return;
    this.written.width = vectors[0].length;
    this.written.type = NPY_TYPES[vectors[0].constructor.name];
    const rows = vectors.map(
      ({ buffer, byteOffset, byteLength }) => new Uint8Array(buffer, byteOffset, byteLength),
    );
    this.add(Buffer.concat(rows), rows.length);
  }

  /** Says what was written. */
  report(json: boolean | undefined): void {
    const { file, rows } = this;
    report(json, { path: file, rows }, () => `wrote ${counted(rows, 'result')} to ${file}`);
  }

  private discardDraft(): void {
    for (const file of [this.marker, this.draft]) fs.rmSync(file, { force: true });
  }

  /** Runs `fill`, and keeps the file if that succeeds. A job's rows outlast a fault, such as a full disk. */
  async write(fill: () => Promise<void>): Promise<void> {
    try {
      await fill();
      if (this.isMatrix) fs.writeSync(this.descriptor, npyHeader(this.written), 0, NPY_HEADER_BYTES, 0);
      fs.renameSync(this.draft, this.file);
      this.discardDraft();
    } catch (error) {
      if (error instanceof InputError || !fs.existsSync(this.marker)) this.discardDraft();
      throw error;
    } finally {
      fs.closeSync(this.descriptor);
    }
  }
}
