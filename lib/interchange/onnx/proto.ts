// ONNX's messages, and their tensors as ours.
// onnx-proto's declarations use Long without importing it.
/// <reference types="long" preserve="true" />
import onnxProto, { type onnx as Onnx } from 'onnx-proto';
import { InputError } from '../../common/errors.js';
import { keysOf } from '../../common/objects.js';
import type { Attributes } from '../../graph/operators/lowering.js';
import { fromBytes, tensor } from '../../tensor/create.js';
import type { DType } from '../../tensor/dtype.js';
import type { Tensor } from '../../tensor/tensor.js';

/** Encodes and decodes a whole file. */
export const ModelProto: typeof Onnx.ModelProto = onnxProto.onnx.ModelProto;

/** A whole ONNX file. */
export type Model = Onnx.IModelProto;
/** A file's graph. */
export type GraphProto = Onnx.IGraphProto;
/** One operator of a graph. */
export type NodeProto = Onnx.INodeProto;
/** A constant of a graph. */
export type TensorProto = Onnx.ITensorProto;
/** The name, type and shape of an input or output. */
export type ValueInfo = Onnx.IValueInfoProto;

/** ONNX's number for each dtype. */
export const ELEMENT_TYPES: Record<DType, number> = {
  float32: 1,
  uint8: 2,
  int8: 3,
  int16: 5,
  int32: 6,
  int64: 7,
  bool: 9,
  float16: 10,
  float64: 11,
  bfloat16: 16,
  float8_e4m3fn: 17,
};

const { FLOAT, INT, INTS, STRING, STRINGS } = onnxProto.onnx.AttributeProto.AttributeType;

/** A node, with each attribute typed by its value. */
export function makeNode(
  opType: string,
  input: string[],
  output: string[],
  attributes: Attributes,
  name: string,
): NodeProto {
  const attribute = Object.entries(attributes).flatMap(([key, value]): Onnx.IAttributeProto[] => {
    if (value === undefined) return [];
    if (typeof value === 'string') return [{ name: key, type: STRING, s: Buffer.from(value) }];
    if (typeof value !== 'object') return [{ name: key, type: INT, i: Number(value) }];
    if ('strings' in value) {
      return [{ name: key, type: STRINGS, strings: value.strings.map((text) => Buffer.from(text)) }];
    }
    return [
      'float' in value
        ? { name: key, type: FLOAT, f: value.float }
        : { name: key, type: INTS, ints: [...value] },
    ];
  });
  return { opType, input, output, attribute, name };
}

/** A node's attribute of this name. */
export function attributeOf(node: NodeProto, name: string): Onnx.IAttributeProto | undefined {
  return node.attribute?.find((attribute) => attribute.name === name);
}

/** An int or float attribute. */
export function numberOf(node: NodeProto, name: string, fallback: number): number {
  const attribute = attributeOf(node, name);
  return attribute ? Number(attribute.type === FLOAT ? attribute.f : attribute.i) : fallback;
}

/** A tensor as an initializer. */
export function toTensorProto(name: string, source: Tensor): TensorProto {
  return { name, dataType: ELEMENT_TYPES[source.dtype], dims: [...source.shape], rawData: source.bytes() };
}

/** The inverse of `ELEMENT_TYPES`. */
export function dtypeOfElementType(type: number | null | undefined): DType {
  const dtype = keysOf(ELEMENT_TYPES).find((known) => ELEMENT_TYPES[known] === type);
  if (!dtype) throw new InputError(`The ONNX element type ${type} is not supported.`);
  return dtype;
}

/** An initializer as a tensor. */
export function fromTensorProto({
  dataType,
  dims,
  rawData,
  floatData,
  doubleData,
  int32Data,
  int64Data,
}: TensorProto): Tensor {
  const dtype = dtypeOfElementType(dataType);
  const shape = (dims ?? []).map(Number);
  if (rawData?.length) return fromBytes(rawData, dtype, shape);
  if (dtype === 'float16' || dtype === 'bfloat16') {
    return fromBytes(new Uint8Array(Uint16Array.from(int32Data ?? []).buffer), dtype, shape);
  }
  // A double would round the largest ones.
  if (dtype === 'int64') {
    return tensor(
      BigInt64Array.from(int64Data ?? [], (value) => BigInt(String(value))),
      { shape },
    );
  }
  const values = [floatData, doubleData, int32Data].find((list) => list?.length) ?? [];
  return tensor(new Float64Array(values.map(Number)), { dtype, shape });
}
