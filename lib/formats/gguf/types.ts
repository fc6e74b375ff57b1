// The numbers by which GGUF names the types of tensors and of metadata.
import { GGML_TYPES } from '../../algorithms/quantization/ggml.js';
import type { DType } from '../../tensor/dtype.js';

/** A type's number, and the weights and bytes of its blocks. `dtype` is set for plain floats. */
export interface TensorType {
  code: number;
  weights: number;
  bytes: number;
  dtype?: DType;
}

/** The types that are read. */
export const TENSOR_TYPES: Record<string, TensorType> = {
  F32: { code: 0, weights: 1, bytes: 4, dtype: 'float32' },
  F16: { code: 1, weights: 1, bytes: 2, dtype: 'float16' },
  BF16: { code: 30, weights: 1, bytes: 2, dtype: 'bfloat16' },
  Q4_0: { code: 2, ...GGML_TYPES.Q4_0 },
  Q4_1: { code: 3, ...GGML_TYPES.Q4_1 },
  Q5_0: { code: 6, ...GGML_TYPES.Q5_0 },
  Q5_1: { code: 7, weights: 32, bytes: 24 },
  Q8_0: { code: 8, ...GGML_TYPES.Q8_0 },
  Q2_K: { code: 10, weights: 256, bytes: 84 },
  Q3_K: { code: 11, weights: 256, bytes: 110 },
  Q4_K: { code: 12, ...GGML_TYPES.Q4_K },
  Q5_K: { code: 13, ...GGML_TYPES.Q5_K },
  Q6_K: { code: 14, ...GGML_TYPES.Q6_K },
};

/** The bytes of so many weights of a type. */
export function bytesOf(type: string, weights: number): number {
  return (weights / TENSOR_TYPES[type].weights) * TENSOR_TYPES[type].bytes;
}

/** Metadata's types, in the order of their numbers. */
export const VALUE_TYPES = [
  'u8',
  'i8',
  'u16',
  'i16',
  'u32',
  'i32',
  'f32',
  'bool',
  'string',
  'array',
  'u64',
  'i64',
  'f64',
] as const;

/** A value of the metadata. */
export type GgufValue = number | boolean | string | GgufValue[];

/** A value to write, or a list of them, with the type that llama.cpp insists on. */
export type TypedValue = [type: 'u32' | 'i32' | 'f32' | 'bool' | 'string', value: GgufValue | undefined];

/** A file's first bytes. */
export const MAGIC = 'GGUF';
/** Tensors start at multiples of this, unless `general.alignment` says otherwise. */
export const ALIGNMENT = 32;
