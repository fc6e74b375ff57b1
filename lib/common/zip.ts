// Zip archives, read by range and synchronously, which the zip libraries do not offer together.
import { inflateRawSync } from 'node:zlib';
import { BinaryFile } from './binary-file.js';
import { messageOf } from './errors.js';
import { sum } from './numbers.js';

const END_RECORD = Buffer.from('PK\x05\x06');
const ZIP64_END_RECORD = Buffer.from('PK\x06\x06');
const IN_ZIP64_FIELD = 0xffffffff;
const MAX_DIRECTORY_BYTES = 100_000_000;
/** No deflated stream expands further. */
const MAX_INFLATION = 1032;

/** A file in an archive, not yet read. */
export interface ZipEntry {
  size: number;
  read(offset: number, length: number): Buffer;
}

/** An archive's directory. Entries are read when asked for. */
export class ZipArchive {
  /** By their names below the archive's one top folder, as PyTorch writes them. */
  readonly entries = new Map<string, ZipEntry>();

  private constructor(readonly file: BinaryFile) {
    const tailLength = Math.min(file.size, 66_000);
    const tail = file.read(file.size - tailLength, tailLength);
    const end = tail.lastIndexOf(END_RECORD);
    const end64 = tail.lastIndexOf(ZIP64_END_RECORD);
    if (end < 0) throw file.damaged('it is cut short');
    try {
      const is64 = end64 >= 0 && end - end64 === 76;
      const [length, start] = [0, 1].map((field) =>
        is64 ? Number(tail.readBigUInt64LE(end64 + 40 + 8 * field)) : tail.readUInt32LE(end + 12 + 4 * field),
      );
      if (length > MAX_DIRECTORY_BYTES) throw file.damaged(`it declares a directory of ${length} bytes`);
      const directory = file.read(start, length);
      for (let at = 0; at < length;) at += this.addEntry(directory.subarray(at));
    } catch (error) {
      throw error instanceof RangeError ? file.damaged('its directory is malformed') : error;
    }
  }

  /** `undefined` for a file that does not start as a zip archive does. */
  static open(path: string, what: string): ZipArchive | undefined {
    const file = new BinaryFile(path, what);
    return file.startsWith('PK\x03\x04') ? new ZipArchive(file) : undefined;
  }

  /** Returns the length of the directory record. */
  private addEntry(record: Buffer): number {
    const { file } = this;
    const nameLength = record.readUInt16LE(28);
    const extraLength = record.readUInt16LE(30);
    const commentLength = record.readUInt16LE(32);
    let wide = 46 + nameLength;
    while (wide < 46 + nameLength + extraLength && record.readUInt16LE(wide) !== 1) {
      wide += 4 + record.readUInt16LE(wide + 2);
    }
    wide += 4;
    // Fields that overflow follow one another in the zip64 extra field, in this order.
    const [size, storedSize, headerAt] = [24, 20, 42].map((at) => {
      if (record.readUInt32LE(at) !== IN_ZIP64_FIELD) return record.readUInt32LE(at);
      const value = Number(record.readBigUInt64LE(wide));
      wide += 8;
      return value;
    });
    const isDeflated = record.readUInt16LE(10) !== 0;
    if (headerAt + storedSize > file.size || size > storedSize * (isDeflated ? MAX_INFLATION : 1)) {
      throw file.damaged(`it declares an entry of ${size} bytes`);
    }

    const read = (offset: number, length: number): Buffer => {
      const header = file.read(headerAt, 30);
      const start = headerAt + 30 + header.readUInt16LE(26) + header.readUInt16LE(28);
      if (!isDeflated) return file.read(start + offset, length);
      try {
        return inflateRawSync(file.read(start, storedSize), { maxOutputLength: Math.max(1, size) }).subarray(
          offset,
          offset + length,
        );
      } catch (error) {
        throw file.damaged(messageOf(error));
      }
    };
    this.entries.set(record.toString('utf8', 46, 46 + nameLength).replace(/^[^/]*\//, ''), { size, read });
    return 46 + nameLength + extraLength + commentLength;
  }

  /** The sum of the sizes that the entries declare. */
  get unpackedSize(): number {
    return sum([...this.entries.values()].map(({ size }) => size));
  }

  find(name: string): ZipEntry | undefined {
    return this.entries.get(name);
  }
}
