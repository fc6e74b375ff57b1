import { describeValue } from '../common/errors.js';
import { keysOf } from '../common/objects.js';
import { suggest } from '../common/spelling.js';

/** `code` is libtorch's ScalarType. */
const DTYPES = {
  uint8: { code: 0, bytes: 1 },
  int8: { code: 1, bytes: 1 },
  int16: { code: 2, bytes: 2 },
  int32: { code: 3, bytes: 4 },
  int64: { code: 4, bytes: 8 },
  float16: { code: 5, bytes: 2 },
  float32: { code: 6, bytes: 4 },
  float64: { code: 7, bytes: 8 },
  bool: { code: 11, bytes: 1 },
  bfloat16: { code: 15, bytes: 2 },
  float8_e4m3fn: { code: 24, bytes: 1 },
} as const;

/** The type of a tensor's elements. */
export type DType = keyof typeof DTYPES;

/** The arrays that tensors are copied from and to. */
export type TypedArray =
  Float32Array | Float64Array | Int8Array | Uint8Array | Int16Array | Int32Array | BigInt64Array;

interface TypedArrayClass {
  new (length: number): TypedArray;
}

/** The dtypes that JavaScript has an array for. */
export const ARRAY_CLASSES: Partial<Record<DType, TypedArrayClass>> = {
  float32: Float32Array,
  float64: Float64Array,
  int8: Int8Array,
  uint8: Uint8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  bool: Uint8Array,
};

const BY_CODE = new Map<number, DType>(keysOf(DTYPES).map((name) => [DTYPES[name].code, name]));

/** libtorch's number for a dtype. */
export function dtypeCode(dtype: DType): number {
  if (typeof dtype === 'string' && Object.hasOwn(DTYPES, dtype)) return DTYPES[dtype].code;
  const hint = suggest(typeof dtype === 'string' ? dtype : '', Object.keys(DTYPES));
  throw new TypeError(`Expected a dtype, but got ${describeValue(dtype)}.${hint}`);
}

/** `dtypeCode`, where a dtype is given. */
export function optionalDtypeCode(dtype: DType | undefined): number | undefined {
  return dtype === undefined ? undefined : dtypeCode(dtype);
}

/** The inverse of `dtypeCode`. */
export function dtypeOfCode(code: number): DType {
  const dtype = BY_CODE.get(code);
  if (!dtype) throw new TypeError(`libtorch's scalar type ${code} has no dtype here; cast it with to().`);
  return dtype;
}

/** True for a dtype's name. */
export function isDType(name: string): name is DType {
  return Object.hasOwn(DTYPES, name);
}

/** The size of one element. */
export function bytesPerElement(dtype: DType): number {
  return DTYPES[dtype].bytes;
}

/** True for a float of any width. */
export function isFloat(dtype: DType): boolean {
  return dtype.includes('float');
}

/** A view of the array's memory. */
export function bytesOf(array: TypedArray): Uint8Array {
  return new Uint8Array(array.buffer, array.byteOffset, array.byteLength);
}
