// NumPy's .npy and .npz files.
import { BinaryFile } from '../../common/binary-file.js';
import { InputError, printable } from '../../common/errors.js';
import { product, range } from '../../common/numbers.js';
import { ZipArchive, type ZipEntry } from '../../common/zip.js';
import { fromBytes } from '../../tensor/create.js';
import type { DType } from '../../tensor/dtype.js';
import { untracked } from '../../tensor/scope.js';
import type { Tensor } from '../../tensor/tensor.js';

const MAGIC = '\x93NUMPY';
/** By NumPy's kind and size. Wider unsigned numbers are read as signed ones, and then mended. */
const DTYPES: Partial<Record<string, DType>> = {
  f2: 'float16',
  f4: 'float32',
  f8: 'float64',
  i1: 'int8',
  i2: 'int16',
  i4: 'int32',
  i8: 'int64',
  u1: 'uint8',
  u2: 'int16',
  u4: 'int32',
  u8: 'int64',
  b1: 'bool',
};

/** Numbers, or the strings of an array of one dimension. */
export type StoredArray = Tensor | string[];

function stringsIn(bytes: Buffer, length: number): string[] {
  const charactersOf = (row: number): number[] =>
    range(length).map((at) => bytes.readUInt32LE(4 * (row * length + at)));
  return range(bytes.length / (4 * length)).map((row) =>
    String.fromCodePoint(...charactersOf(row).filter((code) => code > 0 && code <= 0x10ffff)),
  );
}

function swapBytes(bytes: Buffer, size: number): void {
  if (size === 2) bytes.swap16();
  if (size === 4) bytes.swap32();
  if (size === 8) bytes.swap64();
}

function readArray(entry: ZipEntry, file: BinaryFile, name: string): StoredArray {
  const start = entry.read(0, Math.min(12, entry.size));
  if (start.length < 12 || start.toString('latin1', 0, MAGIC.length) !== MAGIC) {
    throw file.damaged(`${name} is no array`);
  }
  const headerStart = start[MAGIC.length] === 1 ? 10 : 12;
  const dataStart = headerStart + start.readUIntLE(8, headerStart - 8);
  if (dataStart > entry.size) throw file.damaged(`${name} is cut short`);
  const header = entry.read(headerStart, dataStart - headerStart).toString('latin1');
  const [, order = '', kind = '', digits = ''] = /'descr':\s*'([<>|=])([a-zA-Z])(\d*)'/.exec(header) ?? [];
  const shape = (/'shape':\s*\(([^)]*)\)/.exec(header)?.[1].match(/\d+/g) ?? []).map(Number);
  const dtype = DTYPES[kind + digits];
  const isText = kind === 'U' && shape.length === 1 && Number(digits) > 0;
  if (!dtype && !isText) {
    throw new InputError(
      `In ${file.path}, ${name} holds no plain numbers. Save it again after .astype('float32').`,
    );
  }
  const size = isText ? 4 : Number(digits);
  const length = product(shape) * Number(digits) * (isText ? size : 1);
  if (dataStart + length > entry.size) throw file.damaged(`${name} is cut short`);
  const bytes = entry.read(dataStart, length);
  if (order === '>') swapBytes(bytes, size);
  if (!dtype) return stringsIn(bytes, Number(digits));
  return untracked(() => {
    const values = /'fortran_order':\s*True/.test(header)
      ? fromBytes(bytes, dtype, shape.toReversed())
          .permute(...range(shape.length).reverse())
          .contiguous()
      : fromBytes(bytes, dtype, shape);
    if (kind !== 'u' || size === 1 || size === 8) return values;
    return values.to('int64').add(
      values
        .lt(0)
        .to('int64')
        .mul(2 ** (8 * size)),
    );
  });
}

/** The arrays of a file by their names, in its order; or nothing, if it is of another kind. A .npy file's one array has no name. */
export function readNumpy(location: string): Map<string, StoredArray> | undefined {
  const file = new BinaryFile(location, 'NumPy file');
  if (file.startsWith(MAGIC)) return new Map([['', readArray(file, file, 'its array')]]);
  const archive = ZipArchive.open(location, 'NumPy file');
  const entries = [...(archive?.entries ?? [])].filter(([name]) => name.endsWith('.npy'));
  if (entries.length === 0) {
    if (/\.np[yz]$/i.test(location)) throw file.damaged('it holds no array');
    return undefined;
  }
  return new Map(
    entries.map(([fileName, entry]) => {
      const name = fileName.slice(0, -'.npy'.length);
      const whole = entry.read(0, entry.size);
      const inMemory = {
        size: whole.length,
        read: (offset: number, length: number) => whole.subarray(offset, offset + length),
      };
      return [name, readArray(inMemory, file, `'${printable(name)}'`)];
    }),
  );
}
