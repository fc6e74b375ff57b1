// From ranges to scales and zero points, by compressed-tensors' rules, and quantizing with them.
import { InputError, memberOf } from '../../common/errors.js';
import { fullLike, ones, onesLike, where, zeros, zerosLike } from '../../tensor/create.js';
import { call, callNamed } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import { isTensor, type Shape, type Tensor } from '../../tensor/tensor.js';
import {
  FP8_LEVELS,
  type Levels,
  levelsOf,
  type QuantizationArgs,
  type QuantizationOptions,
  resolveArgs,
  zeroPointDtype,
} from './args.js';
import { slicingOf } from './slicing.js';

/** The least and greatest value of each slice. */
export interface Range {
  min: Tensor;
  max: Tensor;
}

/** A level `q` stands for `(q - zeroPoint) * scale / globalScale`. */
export interface Qparams {
  scale: Tensor;
  zeroPoint: Tensor;
  globalScale?: Tensor;
}

const FLOAT32_EPSILON = 2 ** -23;
/** Below this, a scale's reciprocal could overflow. */
const SMALLEST_SCALE = 2 ** -126;

/** By a tensor, because libtorch divides by a number through its reciprocal, a bit less exactly. */
function divide(dividend: Tensor, divisor: number): Tensor {
  return dividend.div(fullLike(dividend, divisor));
}

/** `max(|min|, |max|)` for each slice. */
export function largestMagnitude({ min, max }: Range): Tensor {
  return min.abs().maximum(max.abs());
}

/** The factor that lets FP8 scales use their whole range, for a tensor whose largest magnitude is given. */
export function globalScaleFor(magnitude: Tensor, args: QuantizationArgs): Tensor {
  const scale = magnitude
    .reshape(1)
    .reciprocal()
    .mul(FP8_LEVELS.qmax * levelsOf(args).qmax);
  return where(scale.isfinite(), scale, 1);
}

/** Rounds to the nearest level at a scale of 1. Through the kernel, not a cast, so that it can be exported too. */
export function roundToLevels(input: Tensor, levels: Levels): Tensor {
  return callNamed('sparsetorch::fake_quantize', {
    input,
    scale: ones([1]),
    zero_point: zeros([1]),
    slice_length: 1,
    ...levels,
  });
}

/** The MX rule: the magnitude's power of two, rounded up from 1.75, over the format's largest one. */
function powerOfTwoScale(magnitude: Tensor, qmax: number): Tensor {
  const exponent = call('log2', magnitude.mul(8 / 7)).floor();
  return call('exp2', exponent.sub(Math.floor(Math.log2(qmax))));
}

/** Symmetric: `scale = max|x| / ((qmax - qmin) / 2)`. Else `scale = (max - min) / (qmax - qmin)`, with 0 in the range. */
export function qparamsFromRange(range: Range, args: QuantizationArgs, globalScale?: Tensor): Qparams {
  const { qmin, qmax } = levelsOf(args);
  const { scale, zeroPoint } = tidy(() => {
    const min = range.min.clamp(null, 0);
    const max = range.max.clamp(0);
    const exact = args.symmetric
      ? divide(largestMagnitude(range), (qmax - qmin) / 2)
      : divide(max.sub(min), qmax - qmin);
    let stored = globalScale ? exact.mul(globalScale) : exact;
    if (args.scaleDtype === 'uint8') stored = powerOfTwoScale(largestMagnitude(range), qmax);
    if (args.scaleDtype === 'float8_e4m3fn') stored = roundToLevels(stored, FP8_LEVELS);
    const isEmpty = stored.lt(SMALLEST_SCALE);
    const offset = args.symmetric
      ? zerosLike(exact).add(args.signed ? 0 : (qmax + 1) / 2)
      : min.div(exact).neg().add(qmin).clamp(qmin, qmax).round().maskedFill(isEmpty, 0);
    return {
      scale: stored.maskedFill(isEmpty, args.scaleDtype === 'float8_e4m3fn' ? 0.125 : FLOAT32_EPSILON),
      zeroPoint: offset.to(zeroPointDtype(args)),
    };
  });
  return globalScale ? { scale, zeroPoint, globalScale } : { scale, zeroPoint };
}

/** The step and zero point of each element of a weight, with any global scale taken in. */
export function expandQparams(
  { scale, zeroPoint, globalScale }: Qparams,
  shape: Shape,
  args: QuantizationArgs,
): Qparams {
  const [height, width] =
    args.strategy === 'block' ? (args.blockStructure ?? [1, 1]) : [1, slicingOf(shape, args).length];
  const expand = (values: Tensor): Tensor =>
    args.strategy === 'block'
      ? values
          .repeatInterleave(height, 0)
          .repeatInterleave(width, 1)
          .slice(0, 0, shape[0])
          .slice(1, 0, shape[1])
      : values.reshape(-1, 1).expand(-1, width).reshape(shape);
  return { scale: expand(globalScale ? scale.div(globalScale) : scale), zeroPoint: expand(zeroPoint) };
}

/**
 * A slice's extreme lands on a tie between two levels. `divides` breaks it as compressed-tensors does;
 * the kernel alone is faster, and multiplies by the reciprocal as PyTorch does.
 */
export function fakeQuantizeWith(
  input: Tensor,
  { scale, zeroPoint, globalScale }: Qparams,
  args: QuantizationArgs,
  divides: boolean = Boolean(args.dynamic),
): Tensor {
  const slicing = slicingOf(input.shape, args);
  // One scale needs no length, and a captured graph is simpler without one that varies.
  const length = args.strategy === 'tensor' && !args.perHead ? 1 : slicing.length;
  return tidy(() => {
    const step = globalScale ? scale.div(globalScale) : scale;
    const round = (values: Tensor, by: Tensor): Tensor =>
      callNamed('sparsetorch::fake_quantize', {
        input: values,
        scale: by,
        zero_point: zeroPoint,
        slice_length: length,
        ...levelsOf(args),
      });
    if (!divides || args.strategy === 'block') return slicing.restore(round(slicing.arrange(input), step));
    const arranged = slicing.arrange(input);
    const steps = step.reshape(-1, 1);
    const rows = arranged.reshape(-1, length);
    return slicing.restore(
      round(rows.div(steps), onesLike(step)).mul(steps).to(input.dtype).reshape(arranged.shape),
    );
  });
}

/** Rounds to the nearest level, half to even. The gradient passes inside the range, and is 0 outside. */
export function fakeQuantize(input: Tensor, qparams: Qparams, options: QuantizationOptions = {}): Tensor {
  if (![input, memberOf(qparams, 'scale'), memberOf(qparams, 'zeroPoint')].every(isTensor)) {
    throw new InputError(
      'fakeQuantize takes a tensor, and then { scale, zeroPoint }, which are tensors too.',
    );
  }
  return fakeQuantizeWith(input, qparams, resolveArgs(options));
}

/** Rounds a weight in place and returns its `int8` levels, in one pass; `undefined`, with nothing done, for other than the usual integer schemes. */
export function settleInPlace(
  weight: Tensor,
  { scale, zeroPoint }: Qparams,
  args: QuantizationArgs,
): Tensor | undefined {
  const isUsual =
    args.type === 'int' &&
    args.signed &&
    !args.ggmlType &&
    ['tensor', 'channel', 'group'].includes(args.strategy);
  if (!isUsual || weight.dtype !== 'float32' || weight.device !== 'cpu') return undefined;
  const { qmin, qmax } = levelsOf(args);
  return call('sparsetorch::settle_', weight, scale, zeroPoint, qmin, qmax);
}
