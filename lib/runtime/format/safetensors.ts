// The container: eight bytes with the length of a JSON header, that header, and the tensors' bytes.
import type { EngineBytes } from '../engine/engine.js';
import { memberOf } from '../support/errors.js';
import { asText, isJsonObject, type Json, mapValues } from '../support/objects.js';
import { Malformed, objectIn } from './refusals.js';
import { areCounts } from './signature.js';

const LENGTH_BYTES = 8;
const MOST_HEADER_BYTES = 16_000_000;

/** By safetensors' name for their type. Every host is little-endian, as the format is. */
const ARRAYS = {
  F64: Float64Array,
  F32: Float32Array,
  I32: Int32Array,
  U16: Uint16Array,
  I8: Int8Array,
  U8: Uint8Array,
};

/** The types that a model's file uses. */
export type Dtype = keyof typeof ARRAYS;

/** A tensor in memory. */
export interface TensorBytes {
  dtype: Dtype;
  shape: readonly number[];
  bytes: Uint8Array;
}

/** A file, wherever it is. */
export interface ByteSource {
  readonly size: number;
  /** A copy, in a buffer of its own. */
  read(offset: number, count: number): Uint8Array<ArrayBuffer>;
  /** From this offset on, for the engine. */
  from(offset: number): EngineBytes;
}

/** What a file says before its tensors. */
export interface Header {
  metadata: Partial<Record<string, string>>;
  /** By tensor. */
  entries: Record<string, Json>;
  dataStart: number;
}

/** Bytes in memory, as a file. */
export function inMemorySource(bytes: Uint8Array): ByteSource {
  return {
    size: bytes.length,
    read: (offset, count) => new Uint8Array(bytes.subarray(offset, offset + count)),
    from: (offset) => ({ pieces: [bytes.subarray(offset)] }),
  };
}

/** Reads the header alone. */
export function readHeader(file: ByteSource): Header {
  if (file.size < LENGTH_BYTES) throw new Malformed('it ends early');
  const start = file.read(0, LENGTH_BYTES);
  if (String.fromCharCode(...start) === 'version ') {
    throw new Malformed('it is a Git LFS pointer; run `git lfs pull`');
  }
  const length = Number(new DataView(start.buffer).getBigUint64(0, true));
  if (length > MOST_HEADER_BYTES) throw new Malformed('it is no safetensors file');
  if (LENGTH_BYTES + length > file.size) throw new Malformed('it ends early');
  const text = new TextDecoder().decode(file.read(LENGTH_BYTES, length));
  const { __metadata__: metadata, ...entries } = objectIn(text, 'its header');
  return {
    metadata: isJsonObject(metadata) ? mapValues(metadata, asText) : {},
    entries,
    dataStart: LENGTH_BYTES + length,
  };
}

/** A tensor's values, which must be of this type. */
export function readTensor<Type extends Dtype>(
  file: ByteSource,
  { entries, dataStart }: Header,
  name: string,
  dtype: Type,
): InstanceType<(typeof ARRAYS)[Type]> {
  const offsets = memberOf(entries[name], 'data_offsets');
  const [begin, end] = areCounts(offsets) ? offsets : [];
  const Values = ARRAYS[dtype];
  const isWhole = end >= begin && (end - begin) % Values.BYTES_PER_ELEMENT === 0;
  if (memberOf(entries[name], 'dtype') !== dtype || !isWhole) {
    throw new Malformed(`the tensor '${name}' is missing or malformed`);
  }
  if (dataStart + end > file.size) throw new Malformed('it ends early');
  return new Values(file.read(dataStart + begin, end - begin).buffer) as InstanceType<(typeof ARRAYS)[Type]>;
}

/** A file's bytes up to its first tensor. */
export function headOf(metadata: Header['metadata'], entries: Header['entries']): Uint8Array {
  const json = new TextEncoder().encode(JSON.stringify({ __metadata__: metadata, ...entries }));
  const head = new Uint8Array(LENGTH_BYTES + 8 * Math.ceil(json.length / 8)).fill(' '.charCodeAt(0));
  new DataView(head.buffer).setBigUint64(0, BigInt(head.length - LENGTH_BYTES), true);
  head.set(json, LENGTH_BYTES);
  return head;
}

/** A whole file, as pieces to lay end to end. The widest types come first, so that every tensor is aligned. */
export function filePieces(metadata: Header['metadata'], tensors: Record<string, TensorBytes>): Uint8Array[] {
  const widthOf = ({ dtype }: TensorBytes): number => ARRAYS[dtype].BYTES_PER_ELEMENT;
  const ordered = Object.entries(tensors).sort(([, a], [, b]) => widthOf(b) - widthOf(a));
  const entries: Header['entries'] = {};
  let offset = 0;
  for (const [name, { dtype, shape, bytes }] of ordered) {
    entries[name] = { dtype, shape: [...shape], data_offsets: [offset, offset + bytes.length] };
    offset += bytes.length;
  }
  return [headOf(metadata, entries), ...ordered.map(([, { bytes }]) => bytes)];
}
