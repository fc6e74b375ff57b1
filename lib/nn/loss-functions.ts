import { InputError } from '../common/errors.js';
import { checkOptions } from '../common/objects.js';
import { call } from '../tensor/dispatch.js';
import { isFloat } from '../tensor/dtype.js';
import { tidy } from '../tensor/scope.js';
import { Tensor } from '../tensor/tensor.js';

export interface LossOptions {
  reduction?: 'none' | 'mean' | 'sum';
}

export interface NllLossOptions extends LossOptions {
  /** One weight a class. */
  weight?: Tensor | null;
  /** Targets with this value add no loss; -100 by default. */
  ignoreIndex?: number;
}

export interface CrossEntropyOptions extends NllLossOptions {
  labelSmoothing?: number;
}

export interface BinaryCrossEntropyOptions extends LossOptions {
  weight?: Tensor | null;
  posWeight?: Tensor | null;
}

export interface KlDivOptions {
  reduction?: LossOptions['reduction'] | 'batchmean';
  logTarget?: boolean;
}

function reductionOf(owner: string, options: LossOptions, others: string[] = []): number {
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

export function mseLoss(input: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  return call('mse_loss', input, target, reductionOf('mseLoss', options));
}

export function l1Loss(input: Tensor, target: Tensor, options: LossOptions = {}): Tensor {
  return call('l1_loss', input, target, reductionOf('l1Loss', options));
}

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
  return call(
    'kl_div',
    input,
    target,
    reductionOf('klDiv', options as LossOptions, ['logTarget']),
    options.logTarget,
  );
}
