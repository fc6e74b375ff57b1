// Fake quantization as QuantizeLinear and DequantizeLinear, with weights stored as integers.
import { product } from '../../common/numbers.js';
import { present } from '../../common/objects.js';
import { pad } from '../../nn/functional.js';
import { joinName } from '../../nn/names.js';
import { zerosLike } from '../../tensor/create.js';
import { call } from '../../tensor/dispatch.js';
import { type Value, Varying } from '../graph.js';
import type { Args, Builder, Lowering } from './lowering.js';
import { transpose } from './shapes.js';
import type { Operators } from './traits.js';

interface Levels {
  qmin: number;
  qmax: number;
  mantissaBits: number;
}

function storeQuantized(
  b: Builder,
  args: Args,
  out: Value,
  { qmin, qmax, mantissaBits }: Levels,
): string | string[] {
  const weight = present(args.at(0).constant);
  const scale = present(args.at(1).constant);
  const zeroPoint = present(args.at(2).constant);
  const name = args.input.name ?? joinName(b.scope, 'weight');
  const rounded = call(
    'sparsetorch::fake_quantize',
    weight,
    scale,
    zeroPoint,
    args.at(3),
    qmin,
    qmax,
    mantissaBits,
  );
  // This opset has no FP8 or FP4 types, so those keep their rounded values as floats.
  if (mantissaBits > 0) return b.constant(rounded, name);

  const slices = rounded.to('float32').reshape(scale.numel(), -1);
  const codes = slices.div(scale.reshape(-1, 1)).round().add(zeroPoint.reshape(-1, 1)).to(zeroPoint.dtype);
  const quantized = { name, scale: scale.to('float32'), zeroPoint, axis: scale.numel() > 1 ? 0 : undefined };
  if (weight.dtype !== 'float32' || (scale.numel() > 1 && scale.numel() !== weight.size(0))) {
    return b.cast(b.reshape(b.dequantize({ ...quantized, codes }), weight.shape), 'float32', out.dtype);
  }
  b.quantizedConstants.set(out, { ...quantized, codes: codes.reshape(weight.shape) });
  b.scales.set(out, quantized.scale);
  return [];
}

function quantizeAndDequantize(b: Builder, args: Args, out: Value, { qmin, qmax }: Levels): string {
  const scale = args.at(1);
  const zeroPoint = args.at(2);
  const qparams = [scale, zeroPoint].map(({ constant, name }) =>
    b.constant(present(constant).reshape([]), name),
  );
  let codes = b.op('QuantizeLinear', [b.input(args.input), ...qparams]);
  if (qmax - qmin < 255) {
    codes = b.op('Clip', [codes, ...[qmin, qmax].map((bound) => b.literal(bound, zeroPoint.dtype))]);
  }
  b.scales.set(out, present(scale.constant));
  b.dequantizedFrom.set(out, [codes, ...qparams]);
  return b.op('DequantizeLinear', [codes, ...qparams]);
}

/** For what QuantizeLinear cannot say: dynamic scales, groups, and float formats. */
function simulate(b: Builder, args: Args, out: Value, { qmin, qmax, mantissaBits }: Levels): string {
  const n = (value: number): string => b.literal(value, 'float32');
  const scale = b.reshape(b.operand(args.at(1), 'float32'), [-1, 1]);
  const zeroPoint = b.reshape(b.operand(args.at(2), 'float32'), [-1, 1]);
  const count = Varying.of(args.at(1).shapes.map(product));
  const length = count === 1 ? 1 : args.at<number>(3);
  const shape = count instanceof Varying ? [-1, length] : [-1, count, length];
  const level = b.op('Mul', [
    b.op('Reshape', [b.operand(args.input, 'float32'), b.sizes(shape)]),
    b.op('Reciprocal', [scale]),
  ]);
  const low = b.op('Sub', [n(qmin), zeroPoint]);
  const high = b.op('Sub', [n(qmax), zeroPoint]);
  const clamped = b.op('Min', [b.op('Max', [level, low]), high]);
  let step = n(1);
  if (mantissaBits > 0) {
    const magnitude = b.op('Max', [b.op('Abs', [clamped]), n(mantissaBits === 3 ? 2 ** -6 : 1)]);
    const exponent = b.op('Floor', [b.op('Div', [b.op('Log', [magnitude]), n(Math.LN2)])]);
    step = b.op('Pow', [n(2), b.op('Sub', [exponent, n(mantissaBits)])]);
  }
  const rounded = b.op('Mul', [b.op('Mul', [b.op('Round', [b.op('Div', [clamped, step])]), step]), scale]);
  return b.cast(b.op('Reshape', [rounded, b.op('Shape', [b.input(args.input)])]), 'float32', out.dtype);
}

const fakeQuantize: Lowering = (b, args, out) => {
  const levels = { qmin: args.get('qmin'), qmax: args.get('qmax'), mantissaBits: args.get('mantissa_bits') };
  const scale = args.at(1).constant;
  if (scale && args.input.constant) return storeQuantized(b, args, out, levels);
  const isPlain = scale?.numel() === 1 && levels.mantissaBits === 0 && out.dtype === 'float32';
  return (isPlain ? quantizeAndDequantize : simulate)(b, args, out, levels);
};

/** The transpose of a matrix; a constant one is stored transposed. */
export function transposedInput(b: Builder, weight: Value): string {
  const quantized = b.quantizedConstants.get(weight);
  if (quantized) {
    return b.dequantize({
      ...quantized,
      codes: quantized.codes.t(),
      axis: quantized.axis === undefined ? undefined : 1,
    });
  }
  return weight.constant
    ? b.constant(weight.constant.t(), weight.name)
    : transpose(b, b.input(weight), 2, 0, 1);
}

/**
 * A convolution's input and weight. ONNX Runtime's fast integer kernel needs a multiple of four
 * channels, so a first layer's one or three are padded with zeros: three times faster for one.
 */
export function convolutionInputs(b: Builder, input: Value, weight: Value, groups: number): string[] {
  const source = b.dequantizedFrom.get(input);
  const quantized = b.quantizedConstants.get(weight);
  const missing = quantized ? (4 - (quantized.codes.size(1) % 4)) % 4 : 0;
  if (!source || !quantized || missing === 0 || groups !== 1 || quantized.zeroPoint.any().item()) {
    return [b.input(input), b.input(weight)];
  }
  const [codes, ...qparams] = source;
  const none = new Array<number>(2 * input.rank).fill(0);
  const padded = b.op('Pad', [codes, b.literal(none.with(input.rank + 1, missing))]);
  const paddedWeight = pad(quantized.codes, none.with(2 * input.rank - 3, missing));
  return [
    b.op('DequantizeLinear', [padded, ...qparams]),
    b.dequantize({ ...quantized, codes: paddedWeight }),
  ];
}

/** Integer kernels add the bias to their accumulator, so it is stored as int32 at that one's scale. */
export function biasInput(b: Builder, input: Value, weight: Value, bias: Value | null): string {
  const inputScale = b.scales.get(input);
  const weightScale = b.scales.get(weight);
  if (!bias?.constant || !inputScale || !weightScale) return b.input(bias);
  const scale = weightScale.flatten().mul(inputScale.flatten());
  const codes = bias.constant.to('float64').div(scale).round();
  if (codes.abs().max().item() >= 2 ** 31) return b.input(bias);
  const name = joinName(b.scope, 'bias');
  return b.dequantize({
    name,
    codes: codes.to('int32'),
    scale,
    zeroPoint: zerosLike(scale, { dtype: 'int32' }),
    axis: scale.numel() > 1 ? 0 : undefined,
  });
}

const sliceMinMax: Lowering = (b, args, out) => {
  const slices = b.op('Reshape', [b.operand(args.input, out.dtype), b.sizes([-1, args.at(1)])]);
  return ['ReduceMin', 'ReduceMax'].map((opType) => b.op(opType, [slices], { axes: [1], keepdims: 0 }));
};

/** The operator table's fake quantization. */
export const QUANTIZATION_OPERATORS: Operators = {
  fake_quantize: { runsAs: 'quantization', onnx: fakeQuantize },
  slice_min_max: { onnx: sliceMinMax },
};
