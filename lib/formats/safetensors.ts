import { z } from 'zod';
import { BinaryFile, PIECE_BYTES, writePieces } from '../common/binary-file.js';
import { InputError } from '../common/errors.js';
import { product } from '../common/numbers.js';
import { isPlainObject, keysOf } from '../common/objects.js';
import { fromBytes } from '../tensor/create.js';
import { bytesPerElement, type DType } from '../tensor/dtype.js';
import { tidy } from '../tensor/scope.js';
import type { Shape, Tensor } from '../tensor/tensor.js';

/** The format's own limit. */
const MAX_HEADER_BYTES = 100_000_000;

const CODES: Record<DType, string> = {
  float64: 'F64',
  float32: 'F32',
  float16: 'F16',
  bfloat16: 'BF16',
  float8_e4m3fn: 'F8_E4M3',
  int64: 'I64',
  int32: 'I32',
  int16: 'I16',
  int8: 'I8',
  uint8: 'U8',
  bool: 'BOOL',
};

const size = z.number().int().min(0);
const entrySchema = z.object({
  dtype: z.string(),
  shape: z.array(size).max(64),
  data_offsets: z.tuple([size, size]),
});

/** A tensor in a file, not yet read. */
export interface StoredTensor {
  dtype: DType;
  shape: Shape;
  read(): Tensor;
  /** Its bytes as they are stored, as `BinaryFile.pieces` gives them. */
  pieces?(): Iterable<Uint8Array>;
  /** See `partOf`; set where that takes less than reading all. */
  part?(index: number, shape: Shape): StoredTensor;
  /** For a matrix that is stored in one of llama.cpp's formats: its rows, as bytes. */
  blocks?: { type: string; read(): Tensor };
}

/** One of the equal runs of elements that a stored tensor consists of. */
export function partOf(stored: StoredTensor, index: number, shape: Shape): StoredTensor {
  const fromWhole = (): Tensor =>
    tidy(() =>
      stored
        .read()
        .reshape([-1, ...shape])
        .select(0, index)
        .clone(),
    );
  return stored.part?.(index, shape) ?? { dtype: stored.dtype, shape, read: fromWhole };
}

function storedAt(file: BinaryFile, start: number, dtype: DType, shape: Shape): StoredTensor {
  const bytesOf = (own: Shape): number => product(own) * bytesPerElement(dtype);
  return {
    dtype,
    shape,
    read() {
      const isOnePiece = bytesOf(shape) > 0 && bytesOf(shape) <= PIECE_BYTES;
      const [bytes] = isOnePiece ? file.pieces(start, bytesOf(shape)) : [file.read(start, bytesOf(shape))];
      return fromBytes(bytes, dtype, shape);
    },
    pieces: () => file.pieces(start, bytesOf(shape)),
    part: (index, own) => storedAt(file, start + index * bytesOf(own), dtype, own),
  };
}

/** A file's tensors by name. */
export type StoredTensors = Map<string, StoredTensor>;

function readHeader(file: BinaryFile): { header: Record<string, unknown>; dataStart: number } {
  const start = file.read(0, 8);
  if (start.toString() === 'version ') throw file.damaged('it is a Git LFS pointer; run `git lfs pull`');
  const length = Number(start.readBigUInt64LE());
  if (length > MAX_HEADER_BYTES) throw file.damaged(`it declares a header of ${length} bytes`);
  const text = file.read(8, length).toString();
  let header: unknown;
  try {
    header = JSON.parse(text);
  } catch {
    // Reported below, with the other shapes that a header must not have.
  }
  if (!isPlainObject(header)) throw file.damaged('its header is not a JSON object');
  return { header, dataStart: 8 + length };
}

/** Checks the whole header, and reads each tensor only when asked. */
export function openSafetensors(path: string): StoredTensors {
  const file = new BinaryFile(path, 'safetensors file');
  const { header, dataStart } = readHeader(file);
  const tensors: StoredTensors = new Map();
  for (const [name, raw] of Object.entries(header)) {
    if (name === '__metadata__') continue;
    const entry = entrySchema.safeParse(raw).data;
    if (!entry) throw file.damaged(`the entry '${name}' is malformed`);
    const dtype = keysOf(CODES).find((known) => CODES[known] === entry.dtype);
    if (!dtype) {
      throw new InputError(
        `${path}: '${name}' has the type ${entry.dtype}, which is not supported. Convert it.`,
      );
    }
    const {
      shape,
      data_offsets: [begin, end],
    } = entry;
    if (end - begin !== product(shape) * bytesPerElement(dtype)) {
      throw file.damaged(`the size of '${name}' does not fit its shape`);
    }
    if (dataStart + end > file.size) throw file.damaged(`it ends before the data of '${name}'`);
    tensors.set(name, storedAt(file, dataStart + begin, dtype, shape));
  }
  return tensors;
}

/** Reads every tensor into memory. */
export function readAll(tensors: StoredTensors): Record<string, Tensor> {
  return Object.fromEntries([...tensors].map(([name, stored]) => [name, stored.read()]));
}

/** Writes a safetensors file, with one tensor in memory at a time. */
export function writeSafetensors(
  path: string,
  tensors: Readonly<Record<string, Tensor | StoredTensor>>,
): void {
  // Widest first, so that every tensor is aligned for readers that map the file.
  const ordered = Object.entries(tensors).sort(
    ([, a], [, b]) => bytesPerElement(b.dtype) - bytesPerElement(a.dtype),
  );
  let offset = 0;
  // The header keeps the order that the tensors came in.
  const header: Record<string, unknown> = { __metadata__: { format: 'pt' }, ...tensors };
  for (const [name, { dtype, shape }] of ordered) {
    const end = offset + product(shape) * bytesPerElement(dtype);
    header[name] = { dtype: CODES[dtype], shape, data_offsets: [offset, end] };
    offset = end;
  }
  const json = Buffer.from(JSON.stringify(header));
  const head = Buffer.alloc(8 + Math.ceil(json.length / 8) * 8, ' ');
  head.writeBigUInt64LE(BigInt(head.length - 8));
  json.copy(head, 8);
  writePieces(
    path,
    (function* (): Iterable<Uint8Array> {
      yield head;
      for (const [, tensor] of ordered) {
        if ('read' in tensor) yield* tensor.pieces?.() ?? [tidy(() => tensor.read().bytes())];
        else yield tensor.bytes();
      }
    })(),
  );
}
