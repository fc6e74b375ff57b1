import fs from 'node:fs';
import { unpackBlocks } from '../../algorithms/quantization/ggml.js';
import { BinaryFile } from '../../common/binary-file.js';
import { InputError, printable } from '../../common/errors.js';
import { product, range } from '../../common/numbers.js';
import { fromBytes } from '../../tensor/create.js';
import { tidy } from '../../tensor/scope.js';
import type { Shape, Tensor } from '../../tensor/tensor.js';
import type { StoredTensor, StoredTensors } from '../safetensors.js';
import { ALIGNMENT, bytesOf, type GgufValue, MAGIC, TENSOR_TYPES, VALUE_TYPES } from './types.js';

const READ_AHEAD = 2 ** 20;
const MOST_DIMENSIONS = 4;
const MOST_ITEMS = 2 ** 24;

const SCALARS: Partial<Record<string, [bytes: number, read: (bytes: Buffer) => number | boolean]>> = {
  u8: [1, (bytes) => bytes.readUInt8()],
  i8: [1, (bytes) => bytes.readInt8()],
  u16: [2, (bytes) => bytes.readUInt16LE()],
  i16: [2, (bytes) => bytes.readInt16LE()],
  u32: [4, (bytes) => bytes.readUInt32LE()],
  i32: [4, (bytes) => bytes.readInt32LE()],
  // As it was written before it became a float32: 1e-5, and not 9.9999997e-6.
  f32: [4, (bytes) => Number(bytes.readFloatLE().toPrecision(7))],
  bool: [1, (bytes) => bytes[0] !== 0],
  u64: [8, (bytes) => Number(bytes.readBigUInt64LE())],
  i64: [8, (bytes) => Number(bytes.readBigInt64LE())],
  f64: [8, (bytes) => bytes.readDoubleLE()],
};

/** Reads a file's header from its start on. */
class Cursor {
  position: number = 0;
  private held: Buffer = Buffer.alloc(0);

  constructor(private readonly file: BinaryFile) {}

  take(length: number): Buffer {
    if (length > this.held.length) {
      this.held = this.file.read(
        this.position,
        Math.max(length, Math.min(READ_AHEAD, this.file.size - this.position)),
      );
    }
    const bytes = this.held.subarray(0, length);
    this.held = this.held.subarray(length);
    this.position += length;
    return bytes;
  }

  u32(): number {
    return this.take(4).readUInt32LE();
  }

  u64(): number {
    return Number(this.take(8).readBigUInt64LE());
  }

  count(): number {
    const count = this.u64();
    if (count > MOST_ITEMS) throw this.file.damaged(`it declares a list or text of ${count} items`);
    return count;
  }

  text(): string {
    return this.take(this.count()).toString();
  }

  value(code: number, isInList: boolean = false): GgufValue {
    const type = VALUE_TYPES[code];
    const scalar = SCALARS[type];
    if (scalar) return scalar[1](this.take(scalar[0]));
    if (type === 'string') return this.text();
    if (type !== 'array' || isInList) throw this.file.damaged(`its metadata has a value of type ${code}`);
    const itemCode = this.u32();
    return range(this.count()).map(() => this.value(itemCode, true));
  }
}

function storedAt(file: BinaryFile, start: number, type: string, shape: Shape): StoredTensor {
  const { dtype } = TENSOR_TYPES[type];
  const bytesIn = (): Buffer => file.read(start, bytesOf(type, product(shape)));
  const part = (index: number, own: Shape): StoredTensor =>
    storedAt(file, start + index * bytesOf(type, product(own)), type, own);
  if (dtype) return { dtype, shape, part, read: () => fromBytes(bytesIn(), dtype, shape) };
  const rows = (): Tensor =>
    fromBytes(bytesIn(), 'uint8', [product(shape.slice(0, -1)), bytesOf(type, shape[shape.length - 1])]);
  return {
    dtype: 'float32',
    shape,
    part,
    blocks: { type, read: rows },
    read: () => tidy(() => unpackBlocks(rows(), type).reshape(shape)),
  };
}

/** True for a file that is GGUF, or is named so. */
export function isGguf(location: string): boolean {
  const isFile = fs.statSync(location, { throwIfNoEntry: false })?.isFile() ?? false;
  return isFile && (/\.gguf$/i.test(location) || new BinaryFile(location, 'model file').startsWith(MAGIC));
}

/** Checks the whole header, and reads each tensor only when asked. */
export function openGguf(path: string): { metadata: Map<string, GgufValue>; tensors: StoredTensors } {
  const file = new BinaryFile(path, 'GGUF file');
  if (file.startsWith('version ')) throw file.damaged('it is a Git LFS pointer; run `git lfs pull`');
  const cursor = new Cursor(file);
  if (cursor.take(4).toString('latin1') !== MAGIC) throw file.damaged('it does not start with GGUF');
  const version = cursor.u32();
  if (version !== 2 && version !== 3) {
    throw new InputError(
      `${path} has GGUF version ${version}. Versions 2 and 3, little-endian, are read. Convert the model again.`,
    );
  }
  const tensorCount = cursor.count();
  const metadata = new Map(range(cursor.count()).map(() => [cursor.text(), cursor.value(cursor.u32())]));
  if (Number(metadata.get('split.count')) > 1) {
    throw new InputError(
      `${path} is one part of a split model. Join the parts with llama-gguf-split --merge.`,
    );
  }
  const entries = range(tensorCount).map(() => {
    const name = cursor.text();
    const dimensions = cursor.u32();
    if (dimensions < 1 || dimensions > MOST_DIMENSIONS) {
      throw file.damaged(`'${printable(name)}' has ${dimensions} dimensions`);
    }
    return {
      name,
      shape: range(dimensions)
        .map(() => cursor.u64())
        .reverse(),
      code: cursor.u32(),
      offset: cursor.u64(),
    };
  });
  const alignment = Number(metadata.get('general.alignment') ?? ALIGNMENT);
  const dataStart = Math.ceil(cursor.position / alignment) * alignment;
  const tensors: StoredTensors = new Map();
  for (const { name, shape, code, offset } of entries) {
    const type = Object.keys(TENSOR_TYPES).find((known) => TENSOR_TYPES[known].code === code);
    if (type === undefined) {
      throw new InputError(
        `${path}: '${printable(name)}' has the type number ${code}. These are read: ${Object.keys(TENSOR_TYPES).join(', ')}. Use a file in one of them, best in F16 or Q8_0.`,
      );
    }
    if (shape[shape.length - 1] % TENSOR_TYPES[type].weights !== 0) {
      throw file.damaged(`the rows of '${printable(name)}' are no whole blocks`);
    }
    if (!(dataStart + offset + bytesOf(type, product(shape)) <= file.size)) {
      throw file.damaged(`it ends before the data of '${printable(name)}'`);
    }
    tensors.set(name, storedAt(file, dataStart + offset, type, shape));
  }
  return { metadata, tensors };
}
