import fs from 'node:fs';
import { InputError } from './errors.js';
import { reading } from './files.js';

/** Node reads and writes less than 2 GB a call. */
const MOST_PER_CALL = 2 ** 30;

/** The most that `pieces` gives at once. */
export const PIECE_BYTES = 2 ** 22;
/** Fresh memory costs more than the reading does, so this is used again and again. */
let passage: Buffer | undefined;

/** A file read in pieces. It holds no descriptor, so it needs no closing. */
export class BinaryFile {
  readonly size: number;

  constructor(
    readonly path: string,
    private readonly what: string,
  ) {
    this.size = reading(path, what, () => fs.statSync(path).size);
  }

  damaged(reason: string): InputError {
    return new InputError(`${this.path} is not a whole ${this.what}: ${reason}. Download or save it again.`);
  }

  /** True if the file's first bytes are these, one a character. */
  startsWith(magic: string): boolean {
    return this.read(0, Math.min(magic.length, this.size)).toString('latin1') === magic;
  }

  /** Checks the range first, so a declared size can never allocate more than the file holds. */
  read(offset: number, length: number, into?: Buffer): Buffer {
    if (!(offset >= 0 && length >= 0 && offset + length <= this.size)) {
      throw this.damaged(`it has ${this.size} bytes, but its contents reach to byte ${offset + length}`);
    }
    const bytes = into?.subarray(0, length) ?? Buffer.allocUnsafeSlow(length);
    const descriptor = reading(this.path, this.what, () => fs.openSync(this.path, 'r'));
    try {
      for (let done = 0; done < length;) {
        const count = reading(this.path, this.what, () =>
          fs.readSync(descriptor, bytes, done, Math.min(length - done, MOST_PER_CALL), offset + done),
        );
        if (count === 0) throw this.damaged('it shrank while it was read');
        done += count;
      }
    } finally {
      fs.closeSync(descriptor);
    }
    return bytes;
  }

  /** The same in pieces, of which each is valid only until the next is read from any file. */
  *pieces(offset: number, length: number): Iterable<Buffer> {
    passage ??= Buffer.allocUnsafeSlow(PIECE_BYTES);
    for (let done = 0; done < length; done += PIECE_BYTES) {
      yield this.read(offset + done, Math.min(PIECE_BYTES, length - done), passage);
    }
  }
}

/** Writes pieces one after another, holding only one in memory. */
export function writePieces(file: string, pieces: Iterable<Uint8Array>): void {
  const descriptor = fs.openSync(file, 'w');
  try {
    for (const piece of pieces) {
      for (let done = 0; done < piece.length;) {
        done += fs.writeSync(descriptor, piece, done, Math.min(piece.length - done, MOST_PER_CALL));
      }
    }
  } finally {
    fs.closeSync(descriptor);
  }
}
