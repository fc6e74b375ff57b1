// The ways to measure the range of each slice.
import { InputError } from '../../common/errors.js';
import { range as count } from '../../common/numbers.js';
import { stack, tensor } from '../../tensor/create.js';
import { call, callForMany, callNamed, isRecording } from '../../tensor/dispatch.js';
import { tidy } from '../../tensor/scope.js';
import { numbersOf, type Tensor } from '../../tensor/tensor.js';
import { IMPORTANCE_SEARCH, levelsOf, type ObserverOptions, type QuantizationArgs } from './args.js';
import { fakeQuantizeWith, qparamsFromRange, type Range } from './qparams.js';
import { type Slicing, slicingOf } from './slicing.js';

/** Each slice's extremes. Refuses NaN and infinity. */
export function minMaxRange(input: Tensor, slicing: Slicing): Range {
  const [min, max] = callForMany(
    'sparsetorch::slice_min_max',
    slicing.arrange(input.detach()),
    slicing.length,
  );
  if (!isRecording() && input.device !== 'meta' && !Number.isFinite(max.sub(min).max().item())) {
    throw new InputError(
      'the input holds NaN or infinity, so it has no range. Check the data and the learning rate.',
    );
  }
  return { min: min.reshape(slicing.scaleShape), max: max.reshape(slicing.scaleShape) };
}

/** The number of candidates tried before `patience` in a row brought nothing. */
function triedUntilIdle(improvedAt: readonly boolean[], patience: number): number {
  const idle = (end: number): boolean =>
    end >= patience && !improvedAt.slice(end - patience, end).includes(true);
  return count(improvedAt.length).find(idle) ?? improvedAt.length;
}

/** Each slice's best candidate, of those that a search which stops early would have reached. */
function bestCandidates(errors: Tensor, patience: number): Tensor {
  const candidates = errors.size(1);
  const best = errors.argmin(1);
  // Some slice improved wherever one has its best, which is nearly always enough to know.
  const isBest = numbersOf(call('bincount', best, null, candidates)).map(Boolean);
  if (triedUntilIdle(isBest, patience) > isBest.lastIndexOf(true)) return best;
  const [bestSoFar] = callForMany('cummin', errors, 1);
  const improved = errors
    .slice(1, 1)
    .lt(bestSoFar.slice(1, 0, -1))
    .any(0);
  return errors.slice(1, 0, triedUntilIdle([true, ...numbersOf(improved).map(Boolean)], patience)).argmin(1);
}

/** Of the ranges `(1 - i / grid) * [min, max]`, the one with the least sum of `|error|^norm`. */
export function mseRange(
  input: Tensor,
  slicing: Slicing,
  args: QuantizationArgs,
  options: Required<ObserverOptions>,
): Range {
  const { maxshrink, grid, norm, patience } = options;
  const whole = minMaxRange(input, slicing);
  const shrinks = count(Math.trunc(maxshrink * grid)).map((i) => 1 - i / grid);
  if (shrinks.length < 2 || input.device === 'meta') return whole;
  const { scale, zeroPoint } = qparamsFromRange(whole, { ...args, scaleDtype: undefined });
  const errors = callNamed('sparsetorch::shrink_errors', {
    input: slicing.arrange(input.detach()),
    scale,
    zero_point: zeroPoint,
    shrinks,
    norm,
    ...levelsOf(args),
  });
  // Errors this small are zero but for rounding, and must tie.
  const best = bestCandidates(errors.clamp(1e-30), patience);
  const shrink = tensor(shrinks, { dtype: scale.dtype, device: scale.device })
    .indexSelect(0, best)
    .reshape(slicing.scaleShape);
  return { min: whole.min.mul(shrink), max: whole.max.mul(shrink) };
}

/** As `mseRange` for a weight, with each column's errors times its `importance`. It searches further, more coarsely. */
export function importanceRange(weight: Tensor, importance: Tensor, args: QuantizationArgs): Range {
  const { maxshrink, grid, norm, patience } = { ...IMPORTANCE_SEARCH, ...args.observerKwargs };
  const slicing = slicingOf(weight.shape, args);
  const whole = minMaxRange(weight, slicing);
  const shrunk = (by: number | Tensor): Range => ({ min: whole.min.mul(by), max: whole.max.mul(by) });
  const shares = importance.div(importance.mean().add(1e-30));
  const exact = { ...args, scaleDtype: undefined };
  const shrinks = count(Math.max(1, Math.trunc(maxshrink * grid)) + 1).map((i) => 1 - i / grid);
  const errors = shrinks.map((shrink) =>
    tidy(() => {
      const rounded = fakeQuantizeWith(weight, qparamsFromRange(shrunk(shrink), exact), exact, true);
      return slicing
        .arrange(rounded.sub(weight).abs().pow(norm).mul(shares))
        .reshape(-1, slicing.length)
        .sum(1);
    }),
  );
  const best = bestCandidates(stack(errors, 1), patience);
  return shrunk(tensor(shrinks, { device: weight.device }).indexSelect(0, best).reshape(slicing.scaleShape));
}
