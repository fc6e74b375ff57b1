import { writePieces } from '../../common/binary-file.js';
import { product } from '../../common/numbers.js';
import type { Shape } from '../../tensor/tensor.js';
import {
  ALIGNMENT,
  bytesOf,
  type GgufValue,
  MAGIC,
  TENSOR_TYPES,
  type TypedValue,
  VALUE_TYPES,
} from './types.js';

const VERSION = 3;

/** A tensor to write. Its bytes are made, a piece at a time, when its turn comes. */
export interface GgufTensor {
  name: string;
  shape: Shape;
  type: string;
  pieces: (() => Uint8Array)[];
}

const bytesIn = (values: ArrayBufferView): Buffer => Buffer.from(values.buffer);
const u32 = (value: number): Buffer => bytesIn(Uint32Array.of(value));
const u64 = (value: number): Buffer => bytesIn(BigUint64Array.of(BigInt(value)));
const text = (value: string): Buffer => Buffer.concat([u64(Buffer.byteLength(value)), Buffer.from(value)]);
const paddingAfter = (length: number): Buffer => Buffer.alloc((ALIGNMENT - (length % ALIGNMENT)) % ALIGNMENT);

function encoded(type: TypedValue[0], value: GgufValue): Buffer {
  if (Array.isArray(value)) {
    return Buffer.concat([
      u32(VALUE_TYPES.indexOf(type)),
      u64(value.length),
      ...value.map((item) => encoded(type, item)),
    ]);
  }
  if (typeof value === 'string') return text(value);
  if (type === 'bool') return Buffer.of(Number(value));
  return type === 'f32' ? bytesIn(Float32Array.of(Number(value))) : u32(Number(value));
}

/** Writes a GGUF file, with one piece of one tensor in memory at a time. Keys with no value are left out. */
export function writeGguf(
  path: string,
  metadata: Record<string, TypedValue>,
  tensors: readonly GgufTensor[],
): void {
  const pairs = Object.entries(metadata).flatMap(([key, [type, value]]) =>
    value === undefined
      ? []
      : Buffer.concat([
          text(key),
          u32(VALUE_TYPES.indexOf(Array.isArray(value) ? 'array' : type)),
          encoded(type, value),
        ]),
  );
  const sizes = tensors.map(({ type, shape }) => bytesOf(type, product(shape)));
  let offset = 0;
  const entries = tensors.map(({ name, shape, type }, at) => {
    const entry = Buffer.concat([
      text(name),
      u32(shape.length),
      ...shape.toReversed().map(u64),
      u32(TENSOR_TYPES[type].code),
      u64(offset),
    ]);
    offset += sizes[at] + paddingAfter(sizes[at]).length;
    return entry;
  });
  const header = Buffer.concat([
    Buffer.from(MAGIC),
    u32(VERSION),
    u64(tensors.length),
    u64(pairs.length),
    ...pairs,
    ...entries,
  ]);
  writePieces(
    path,
    (function* (): Iterable<Uint8Array> {
      yield* [header, paddingAfter(header.length)];
      for (const [at, { pieces }] of tensors.entries()) {
        for (const piece of pieces) yield piece();
        yield paddingAfter(sizes[at]);
      }
    })(),
  );
}
