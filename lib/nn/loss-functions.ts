import { InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { call } from '../tensor/dispatch.js';
import { isFloat } from '../tensor/dtype.js';
import { tidy } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';

/** How to join the elements' losses; by their `'mean'` by default. */
export interface LossOptions {
  reduction?: 'none' | 'mean' | 'sum';
}

/** The options of `nllLoss`. */
export interface NllLossOptions extends LossOptions {
  /** One weight a class. */
  weight?: Tensor | null;
  /** Targets with this value add no loss; -100 by default. */
  ignoreIndex?: number;
}

/** `labelSmoothing` (0) is the share of each target that is spread over all classes. */
export interface CrossEntropyOptions extends NllLossOptions {
  labelSmoothing?: number;
}

/** `weight` scales each element's loss, and `posWeight` each class's positive examples. */
export interface BinaryCrossEntropyOptions extends LossOptions {
  weight?: Tensor | null;
  posWeight?: Tensor | null;
}

/** With `logTarget`, the target holds log-probabilities too. */
export interface KlDivOptions {
  reduction?: LossOptions['reduction'] | 'batchmean';
  logTarget?: boolean;
}

function reductionOf(owner: string, options: { reduction?: string }, others: string[] = []): number {
  checkOptions(owner, options, ['reduction', ...others]);
  const code = ['none', 'mean', 'sum'].indexOf(options.reduction ?? 'mean');
  if (code < 0) throw new InputError(`${owner}: reduction must be 'none', 'mean' or 'sum'.`);
  return code;
}

function classIndices(target: Tensor): Tensor {
  return target instanceof Tensor && !isFloat(target.dtype) && target.dtype !== 'int64'
    ? target.to('int64')
    : target;
}

/** `input` holds logits `[N, C, ...]`; `target` integer classes `[N, ...]`, or probabilities. */
export function crossEntropy(input: Tensor, target: Tensor, options: CrossEntropyOptions = {}): Tensor {
  const reduction = reductionOf('crossEntropy', options, ['weight', 'ignoreIndex', 'labelSmoothing']);
  if (
    input instanceof Tensor &&
    target instanceof Tensor &&
    target.ndim < input.ndim &&
    isFloat(target.dtype)
  ) {
    throw new TypeError(
      `crossEntropy: class labels must be integers, but got ${target.dtype}. Use { dtype: 'int64' }.`,
    );
  }
  const { weight, ignoreIndex, labelSmoothing } = options;
  return call(
    'cross_entropy_loss',
    input,
    classIndices(target),
    weight,
    reduction,
    ignoreIndex,
    labelSmoothing,
  );
}

/** `input` holds log-probabilities. */
export function nllLoss(input: Tensor, target: Tensor, options: NllLossOptions = {}): Tensor {
  const reduction = reductionOf('nllLoss', options, ['weight', 'ignoreIndex']);
  return call('nll_loss_nd', input, classIndices(target), options.weight, reduction, options.ignoreIndex);
}

/** `(input - target)^2`. */
export function mseLoss(input: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  return call('mse_loss', input, target, reductionOf('mseLoss', options));
}

/** `|input - target|`. */
export function l1Loss(input: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  return call('l1_loss', input, target, reductionOf('l1Loss', options));
}

/** `-(target * log(p) + (1 - target) * log(1 - p))` for `p = sigmoid(input)`. */
export function binaryCrossEntropyWithLogits(
  input: Tensor,
  target: Tensor,
  options: BinaryCrossEntropyOptions = {},
): Tensor {
  const reduction = reductionOf('binaryCrossEntropyWithLogits', options, ['weight', 'posWeight']);
  return call(
    'binary_cross_entropy_with_logits',
    input,
    target,
    options.weight,
    options.posWeight,
    reduction,
  );
}

/** KL(target || input), where `input` holds log-probabilities. `'batchmean'` is the true mean over rows. */
export function klDiv(input: Tensor, target: Tensor, options: KlDivOptions = {}): Tensor {
  if (options.reduction === 'batchmean') {
    return tidy(() => klDiv(input, target, { ...options, reduction: 'sum' }).div(input.size(0)));
  }
  return call('kl_div', input, target, reductionOf('klDiv', options, ['logTarget']), options.logTarget);
}
