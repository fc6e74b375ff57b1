// Quantization, and products of integers.
import { InputError } from '../../../../common/errors.js';
import { stack } from '../../../../tensor/create.js';
import { call } from '../../../../tensor/dispatch.js';
import type { DType } from '../../../../tensor/dtype.js';
import type { Tensor } from '../../../../tensor/tensor.js';
import { fakeQuantized } from '../../../program/expansions.js';
import { dtypeOfElementType } from '../../proto.js';
import type { ImportedNode } from '../node.js';
import { along, axisIn, type Operator, type Operators, type Optional } from './operator.js';
import { convolve } from './windows.js';

const LEVELS: Partial<Record<DType, number[]>> = {
  uint8: [0, 255],
  int8: [-128, 127],
  int16: [-32768, 32767],
};

function levelsOf(dtype: DType): number[] {
  const levels = LEVELS[dtype];
  if (levels) return levels;
  throw new InputError(`quantizing to ${dtype} is not supported.`);
}

/** A scale or a zero point, for the whole of `x`, along an axis, or for blocks along it. */
function spread(node: ImportedNode, values: Tensor, x: Tensor): Tensor {
  const axis = axisIn(node, x, 1);
  const block = node.number('block_size', 0);
  return block > 0
    ? values.repeatInterleave(block, axis).narrow(axis, 0, x.size(axis))
    : along(values, axis, x);
}

const quantize: Operator = (node, x, scale, zeroPoint: Optional) => {
  const dtype = zeroPoint?.dtype ?? dtypeOfElementType(node.number('output_dtype', 0) || 2);
  const [low, high] = levelsOf(dtype);
  const steps = x
    .div(spread(node, scale, x))
    .to('float32')
    .round();
  return (zeroPoint ? steps.add(spread(node, zeroPoint, x)) : steps).clamp(low, high).to(dtype);
};

const dequantize: Operator = (node, codes, scale, zeroPoint: Optional) => {
  const levels = codes.to('float32');
  const steps = zeroPoint ? levels.sub(spread(node, zeroPoint.to('float32'), codes)) : levels;
  return steps
    .mul(spread(node, scale, codes))
    .to(node.number('output_dtype', 0) ? dtypeOfElementType(node.number('output_dtype')) : scale.dtype);
};

/** The scale and zero point that spread the values, and 0, over a byte. */
function dynamicRange(x: Tensor): [Tensor, Tensor] {
  const low = x.detach().min().clamp(null, 0);
  const step = x.detach().max().clamp(0).sub(low).div(255);
  const scale = step.maskedFill(step.eq(0), 1);
  return [scale, low.neg().div(scale).round().clamp(0, 255).to('uint8')];
}

const rounded = (x: Tensor, scale: Tensor, zeroPoint: Tensor): Tensor =>
  fakeQuantized(x, scale.reshape(1), zeroPoint.reshape(1), 0, levelsOf(zeroPoint.dtype));

/** In doubles, which hold such sums exactly. */
function centred(codes: Tensor, zeroPoint: Optional, axis: number): Tensor {
  const levels = codes.to('float64');
  if (!zeroPoint) return levels;
  return levels.sub(
    zeroPoint.ndim > 1 ? zeroPoint : along(zeroPoint, (axis + codes.ndim) % codes.ndim, codes),
  );
}

/** MatMulNBits' weight `[outputs, inputs]`: blocks of each row, two values to a byte if they have four bits. */
const dequantizeBlocks: Operator = (node, codes, scales, zeroPoints: Optional) => {
  const outputs = node.number('N');
  const bits = node.number('bits', 4);
  const unpacked = (bytes: Tensor): Tensor => {
    const rows = bytes.reshape(outputs, -1);
    if (bits === 8 || bytes.dtype !== 'uint8') return rows.to('float32');
    return stack([rows.remainder(16), call('bitwise_right_shift.Tensor_Scalar', rows, 4)], 2)
      .flatten(1)
      .to('float32');
  };
  const steps = scales.reshape(outputs, -1, 1);
  const zero = zeroPoints ? unpacked(zeroPoints).narrow(1, 0, steps.size(1)).unsqueeze(2) : 2 ** (bits - 1);
  const blocks = unpacked(codes).reshape(outputs, steps.size(1), -1).sub(zero).mul(steps);
  return blocks.flatten(1).narrow(1, 0, node.number('K')).to(scales.dtype);
};

/** ONNX's quantization, and the forms of it that pass gradients on. */
export const QUANTIZED_OPERATORS: Operators = {
  QuantizeLinear: quantize,
  DequantizeLinear: dequantize,
  DynamicQuantizeLinear(node, x) {
    const qparams = dynamicRange(x);
    return [quantize(node, x, ...qparams) as Tensor, ...qparams];
  },
  MatMulInteger: (_, a, b, zeroA: Optional, zeroB: Optional) =>
    centred(a, zeroA, -2)
      .matmul(centred(b, zeroB, -1))
      .to('int32'),
  ConvInteger: (node, x, weight, zeroX: Optional, zeroWeight: Optional) =>
    (convolve(node, centred(x, zeroX, 0), centred(weight, zeroWeight, 0)) as Tensor).round().to('int32'),
  RoundStatically: (_, x, scale, zeroPoint) => rounded(x, scale, zeroPoint),
  RoundDynamically: (_, x) => rounded(x, ...dynamicRange(x)),
  DequantizeBlocks: dequantizeBlocks,
};
